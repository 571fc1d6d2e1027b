"""Which rows are held out, and what is computed from them once for every candidate."""

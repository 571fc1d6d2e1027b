"""From whatever the user passed to checked rows or moments, read once."""

"""How well a matrix does on held-out rows, per row and per variable."""

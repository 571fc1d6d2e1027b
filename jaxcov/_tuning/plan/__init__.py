"""What the arguments of `tune` ask for, and which columns and diagonals it will look at."""

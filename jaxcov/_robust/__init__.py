"""Weights that discount spoilt rows. They are found with the public fits, and change none."""

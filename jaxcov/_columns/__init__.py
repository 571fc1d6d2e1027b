"""Describes the columns of a data set apart from their values: their labels and positions."""

"""Reads and validates the user's input, and converts it to data rows or accumulated moments."""

"""Saves and loads results as versioned ``.npz`` files, in the format given in docs/saving.md."""

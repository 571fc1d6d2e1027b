"""Results in a versioned ``.npz`` file, whose format ``docs/saving.md`` describes."""

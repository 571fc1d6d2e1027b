"""The `Tuning` that users get, and the findings behind its advice."""

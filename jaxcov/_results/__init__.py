"""The objects that users hold, and the one place where an estimate is assembled."""

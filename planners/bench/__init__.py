"""Compare planners and agents on the same episodes."""

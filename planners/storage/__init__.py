"""Saved planners: an .npz archive of plain arrays, with a JSON header. Nothing is pickled."""

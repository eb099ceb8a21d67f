"""Fit a problem to logged episodes."""

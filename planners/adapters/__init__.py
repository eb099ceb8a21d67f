"""Reach the problem inside wrappers and vector environments."""

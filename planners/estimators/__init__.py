"""Estimate the state from an episode's noisy readings."""

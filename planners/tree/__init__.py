"""The published algorithm alone: grow, merge, sweep back."""

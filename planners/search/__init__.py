"""The bounded tree, which finds the basin of the best path."""

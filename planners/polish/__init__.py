"""The local optimiser, which takes a path to the floor of its basin."""

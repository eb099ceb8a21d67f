"""Copy an environment faithfully, find its state, and read and set that as a row of floats."""

"""One file per equation; each has a function of its own name that returns a `Problem`."""

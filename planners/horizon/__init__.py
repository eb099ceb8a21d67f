"""Plans that do not end at the horizon: earlier by `until`, or at the end of a `lookahead`."""

"""From a tree's values to an action."""

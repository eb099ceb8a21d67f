"""The planners that the tree planner is compared with."""

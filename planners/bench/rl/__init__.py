"""Training stable-baselines3's agents and the tree planner's learned model, and keeping them."""

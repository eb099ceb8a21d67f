"""Training stable-baselines3 agents, and keeping them."""

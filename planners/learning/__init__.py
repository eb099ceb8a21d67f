"""Learn a model from an environment's `reset` and `step` alone, and plan with it."""

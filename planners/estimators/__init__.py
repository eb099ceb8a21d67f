"""Learn from an episode's observations: the state, unknown parameters, and a wrong model."""

"""Read users' models and states, and write their solutions."""

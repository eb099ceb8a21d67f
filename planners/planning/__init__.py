"""Run the stages in order, and keep the plans that they make."""

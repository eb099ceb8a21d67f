"""Run the stages that make one plan, in the model that suits it."""

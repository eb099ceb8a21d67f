"""Linear-quadratic problems as quadratic programs, for MPC and the exact optimum."""

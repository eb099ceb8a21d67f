"""Time-stepping schemes: each turns an equation and a dt into a `Stepper`."""

"""Proximal optimizers, the inner solvers of M-steps, and when to stop."""

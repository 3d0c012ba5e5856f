"""Conjugate gradients, with their preconditioners and their estimate of the log-determinant."""

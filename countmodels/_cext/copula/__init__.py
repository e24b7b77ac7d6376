"""Kernels of rectangle probabilities and rank statistics."""

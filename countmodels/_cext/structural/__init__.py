"""Kernels of the unobserved components model."""

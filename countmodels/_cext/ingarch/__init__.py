"""Kernels of INGARCH."""

"""Kernels of PooledLevel."""

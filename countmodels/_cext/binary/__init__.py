"""Kernels of BinaryAR."""

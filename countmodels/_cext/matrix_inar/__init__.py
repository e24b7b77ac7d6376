"""Kernels of MatrixINAR."""

"""Kernels of CopulaCHARN."""

"""Kernels of GLARMA and LatentARMA."""

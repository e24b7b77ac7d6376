"""Kernels of EndemicEpidemic."""

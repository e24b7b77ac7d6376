"""Kernels of outbreak detection."""

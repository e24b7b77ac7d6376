"""Kernels of TensorINGARCH and BivariateINGARCH."""

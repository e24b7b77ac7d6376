"""Kernels for counts that are tied over time by a Gaussian ARMA process."""

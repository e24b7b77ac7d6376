"""Kernels of INAR, BivariateINAR, ThresholdINAR and INARMA."""

"""Kernels of NonlinearINGARCH and NonlinearINARCH."""

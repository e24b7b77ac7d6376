"""Kernels of PanelPoisson."""

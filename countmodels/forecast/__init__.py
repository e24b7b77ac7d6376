"""Forecast distributions, written once for every model."""

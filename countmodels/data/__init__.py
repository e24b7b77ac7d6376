"""Conversion of arrays, frames and formulas to a validated panel with a time index."""

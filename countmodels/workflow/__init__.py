"""Comparing, selecting and backtesting models, and fitting many series at once."""

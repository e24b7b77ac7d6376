"""Saved state: its keys, its formats and its files."""

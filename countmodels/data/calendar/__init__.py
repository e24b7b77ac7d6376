"""Parsing of time labels, and inference of their frequency."""

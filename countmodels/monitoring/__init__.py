"""Detectors of a change after the sample, and their critical values."""

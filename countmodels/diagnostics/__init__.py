"""Checks and tests of a fit, written once against the conditional distribution."""

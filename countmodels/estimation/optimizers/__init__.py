"""Optimizers for problems that the compiled Newton solver does not cover."""

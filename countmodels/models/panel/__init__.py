"""Poisson regression for panels with absorbed entity and time effects."""

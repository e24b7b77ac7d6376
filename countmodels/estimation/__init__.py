"""Estimators, solvers and covariances, given only an objective and a parameter space."""

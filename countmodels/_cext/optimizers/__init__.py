"""The Newton solver, multistart search, finite differences and covariance kernels."""

"""The stochastic process behind each model. `_protocols` defines its interface."""

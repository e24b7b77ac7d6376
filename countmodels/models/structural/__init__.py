"""The unobserved components model: a state-space model of one series of counts."""

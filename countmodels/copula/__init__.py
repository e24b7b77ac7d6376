"""Gaussian copulas for counts."""

from countmodels.copula._rectangle import rectangle_logprob

__all__ = ["rectangle_logprob"]

"""TensorINGARCH and BivariateINGARCH."""

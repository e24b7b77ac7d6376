"""Special functions, linear algebra and samplers that all kernels share."""

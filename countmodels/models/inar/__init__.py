"""INAR, BivariateINAR, ThresholdINAR and INARMA."""

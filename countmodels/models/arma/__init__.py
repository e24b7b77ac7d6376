"""GLARMA and LatentARMA."""

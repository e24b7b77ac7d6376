"""EndemicEpidemic."""

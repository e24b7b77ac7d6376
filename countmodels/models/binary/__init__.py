"""BinaryAR."""

"""MatrixINAR."""

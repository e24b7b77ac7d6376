# Its routines are for other kernels alone.

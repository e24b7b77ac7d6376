"""Only the module that pickles name."""

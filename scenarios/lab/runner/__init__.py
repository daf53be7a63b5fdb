"""Running many batches, on many cores, in a way that can resume."""

"""`cp`: the least-squares CP decomposition."""

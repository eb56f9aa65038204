"""The compiled common case. Importing a module here needs Numba."""

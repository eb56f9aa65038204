"""Least squares on any manifold. Import the public names from `jtri_manopt`."""

"""The optimizers and their registry. Import these names from `jtri_manopt`."""

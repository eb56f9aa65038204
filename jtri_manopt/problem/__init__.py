"""The cost as a pymanopt problem. Import these names from `jtri_manopt`."""

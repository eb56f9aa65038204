"""`solve` and `compare`: any optimizer on any problem, under our tolerances."""

from jtri_manopt.solve._solve import SchurResult, solve

__all__ = ["SchurResult", "solve"]

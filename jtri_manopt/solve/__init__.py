"""`solve` and `compare`: any optimizer on any problem, under our tolerances."""

from jtri_manopt.problem import SchurResult
from jtri_manopt.solve._compare import Comparison, Trace, compare
from jtri_manopt.solve._registry import OPTIMIZERS, register_optimizer
from jtri_manopt.solve._runner import Run, Runner
from jtri_manopt.solve._solve import finish, solve

__all__ = ["SchurResult", "solve"]

"""`joint_schur`, and its stages as `joint_eig` uses them."""

from jtri_manopt.schur._joint_schur import joint_schur, minimize_cost
from jtri_manopt.schur._order import (
    Order,
    checked_order,
    permutation_of,
    reordered,
    sorting_rotation,
)
from jtri_manopt.schur._triangularize import in_best_field, triangularize

__all__ = ["joint_schur"]

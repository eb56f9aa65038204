"""`joint_schur`, and its stages as `joint_eig` uses them."""

from jtri_manopt.schur._exact_block import ExactForm, full_balance, solve_block
from jtri_manopt.schur._joint_schur import joint_schur, minimize_cost
from jtri_manopt.schur._order import (
    Order,
    checked_order,
    permutation_of,
    reordered,
    sorting_rotation,
)
from jtri_manopt.schur._split import (
    by_blocks,
    dust_levels,
    entry_errors,
    joined,
    split,
    split_matrices,
)
from jtri_manopt.schur._subspaces import DEVIATES
from jtri_manopt.schur._triangularize import in_best_field, triangularize

__all__ = ["joint_schur"]

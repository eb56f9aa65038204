"""`joint_schur`: the choice of the field, other starts, and the order."""

from jtri_manopt.schur._joint_schur import joint_schur

__all__ = ["joint_schur"]

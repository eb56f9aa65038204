"""Many small problems in one call. Leading axes are separate problems.

docs/batches.md is the guide.
"""

from jtri_manopt.batch._calls import joint_eig, joint_schur
from jtri_manopt.batch._results import EigResults, SchurResults

__all__ = ["EigResults", "SchurResults", "joint_eig", "joint_schur"]

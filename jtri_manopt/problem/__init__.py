"""The cost as a pymanopt problem. Import these names from `jtri_manopt`."""

from jtri_manopt.problem._cost import cost, euclidean_gradient, euclidean_hessian
from jtri_manopt.problem._problem import (
    JointTriangularization,
    UnitaryGroup,
    checked_point,
    family_of,
    is_partial,
    overrides,
    plain_model,
    problem_of,
)
from jtri_manopt.problem._result import SchurResult, point_of, schur_result

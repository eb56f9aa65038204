"""CP decomposition, and the paper's bounds on the components of a symmetric tensor.

docs/tensors.md is the guide.
"""

from jtri_manopt.tensor._certificates import (
    APosterioriComponents,
    APrioriComponentBound,
    APrioriComponents,
    ComponentBound,
)
from jtri_manopt.tensor._cp import cp
from jtri_manopt.tensor._observable import ObservableProblem, observable_matrices
from jtri_manopt.tensor._result import CPResult
from jtri_manopt.tensor._truth import TensorTruth

__all__ = [
    "APosterioriComponents",
    "APrioriComponentBound",
    "APrioriComponents",
    "CPResult",
    "ComponentBound",
    "ObservableProblem",
    "TensorTruth",
    "cp",
    "observable_matrices",
]

"""CP decomposition, and the paper's bounds on the components of a symmetric tensor.

docs/tensors.md is the guide.
"""

from jtri_manopt.tensor._cp.decompose import cp
from jtri_manopt.tensor._cp.result import CPResult
from jtri_manopt.tensor._observable.bounds import (
    APosterioriComponents,
    APrioriComponentBound,
    APrioriComponents,
    ComponentBound,
)
from jtri_manopt.tensor._observable.problem import (
    ObservableProblem,
    observable_matrices,
)
from jtri_manopt.tensor._observable.truth import TensorTruth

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

"""CP decomposition, and the paper's bounds on the components of a symmetric tensor.

docs/tensors.md is the guide.
"""

from jtri_manopt.tensor._component_bounds import (
    APosterioriComponents,
    APrioriComponentBound,
    APrioriComponents,
    ComponentBound,
)
from jtri_manopt.tensor._cp.decompose import CPResult, cp
from jtri_manopt.tensor._observable import (
    ObservableProblem,
    TensorTruth,
    observable_matrices,
)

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

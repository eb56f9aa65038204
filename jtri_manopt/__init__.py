"""Joint matrix triangularization for pymanopt, with error certificates."""

from jtri_manopt import batch, certificates, plot, tensor
from jtri_manopt._base.status import ConvergenceWarning, Status
from jtri_manopt._base.version import __version__ as __version__
from jtri_manopt._triangular import Jacobi
from jtri_manopt.eig import Cluster, EigResult, joint_eig
from jtri_manopt.ground_truth import GroundTruth
from jtri_manopt.optimizers import (
    GaussNewton,
    Iteration,
    LeastSquares,
    Linearization,
    Result,
)
from jtri_manopt.problem import (
    JointTriangularization,
    UnitaryGroup,
    cost,
    euclidean_gradient,
    euclidean_hessian,
)
from jtri_manopt.schur import joint_schur
from jtri_manopt.solve import (
    OPTIMIZERS,
    Comparison,
    SchurResult,
    Trace,
    compare,
    register_optimizer,
    solve,
)
from jtri_manopt.tensor import CPResult, cp

__all__ = [
    "OPTIMIZERS",
    "CPResult",
    "Cluster",
    "Comparison",
    "ConvergenceWarning",
    "EigResult",
    "GaussNewton",
    "GroundTruth",
    "Iteration",
    "Jacobi",
    "JointTriangularization",
    "LeastSquares",
    "Linearization",
    "Result",
    "SchurResult",
    "Status",
    "Trace",
    "UnitaryGroup",
    "batch",
    "certificates",
    "compare",
    "cost",
    "cp",
    "euclidean_gradient",
    "euclidean_hessian",
    "joint_eig",
    "joint_schur",
    "plot",
    "register_optimizer",
    "solve",
    "tensor",
]

"""Joint triangularization as a pymanopt problem."""

from typing import Any

import numpy as np
import pymanopt
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from jtri_manopt._linalg import Array
from jtri_manopt._summary import summary
from jtri_manopt.problem import _manifolds, _stack
from jtri_manopt.problem._cost import Expansion
from jtri_manopt.problem._family import Family
from jtri_manopt.problem._schur_model import SchurModel

# The phases of the columns change no cost, but the Hessian is indefinite along them.
# A preconditioner that all but fixes them keeps trust regions from wandering there.
_PHASE_WEIGHT = 1e-12


class JointTriangularization(Family, pymanopt.Problem):
    """Minimize ``Σ_n w_n ‖low(Uᴴ M_n U)‖²`` over orthogonal or unitary ``U``.

    ``low`` is the strictly lower triangle. The problem has a hand-written
    gradient and Hessian and a preconditioner, and any pymanopt optimizer runs on it.

    Parameters
    ----------
    matrices : array_like, shape (N, d, d)
        Or a sequence of dense or sparse d x d matrices, or one matrix. Copied.
    weights : array_like, shape (N,), optional
        Non-negative ``w_n``. For noise levels ``σ_n``, take ``1 / σ_n²``.
    manifold : Manifold, optional
        ``Stiefel(d, d)``, the default for real data; ``SpecialOrthogonalGroup(d)``;
        or `UnitaryGroup`, the default for complex data.

    Attributes
    ----------
    matrices : ndarray, shape (N, d, d)
    weights : ndarray, shape (N,)
        Both read-only.
    """

    def __init__(
        self,
        matrices: ArrayLike,
        weights: ArrayLike | None = None,
        manifold: Manifold | None = None,
    ) -> None:
        Family.__init__(self, matrices, weights, manifold)
        # pymanopt asks for several things at one point, each in its own call.
        self._expansion: Expansion | None = None
        self._model: SchurModel | None = None
        function = pymanopt.function.numpy(self._manifold)
        pymanopt.Problem.__init__(
            self,
            self._manifold,
            function(lambda point: self._expand(point).cost),
            euclidean_gradient=function(lambda point: self._expand(point).gradient()),
            euclidean_hessian=function(
                lambda point, direction: self._expand(point).hessian(direction)
            ),
            preconditioner=self._precondition,
        )

    def _unit_copy(self) -> tuple["JointTriangularization", float]:
        """Return the same problem on data of norm 1, and the factor divided out."""
        norm = self._norm or 1.0
        matrices = self._stack.transpose(1, 0, 2) / norm
        return JointTriangularization(matrices, None, self.manifold), self._scale * norm

    def _expand(self, point: Array) -> Expansion:
        expansion = self._expansion
        if expansion is None or not np.array_equal(expansion.point, point):
            expansion = Expansion(point, self.matrices, self.weights[:, None, None])
            self._expansion = expansion
        return expansion

    def _precondition(self, point: Array, tangent_vector: Array) -> Array:
        model = self._model
        if model is None or not np.array_equal(model.point, point):
            model = self._model = self._linearize(np.array(point))
        generator = _manifolds.to_generator(self.manifold, point, tangent_vector)
        step = model.precondition(_stack.skew_adjoint(generator) / 2, 0.0)
        # Trust regions are measured in this operator's norm, so keep it near 1.
        result = _stack.skew(step) * model.typical_curvature
        if self._is_complex:
            result = result + np.diag(_PHASE_WEIGHT * 1j * generator.diagonal().imag)
        return _manifolds.from_generator(self.manifold, point, result)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.matrices, self.weights, self.manifold)

    def __repr__(self) -> str:
        rows = {"matrices": self.matrices, "manifold": self.manifold}
        return summary(type(self).__name__, rows)


def as_problem(family: Family | pymanopt.Problem) -> pymanopt.Problem:
    """Give a bare family its pymanopt interface; return a problem as it is."""
    if isinstance(family, pymanopt.Problem):
        return family
    return JointTriangularization(family.matrices, family.weights, family._manifold)

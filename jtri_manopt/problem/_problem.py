"""Joint triangularization as a pymanopt problem, and the manifolds that it runs on."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymanopt
from numpy.typing import ArrayLike
from pymanopt.manifolds import SpecialOrthogonalGroup, Stiefel
from pymanopt.manifolds.manifold import Manifold

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    Seed,
    adjoint,
    gaussian,
    inner,
    orthonormal_factor,
    safe_norm,
    squared_norm,
)
from jtri_manopt._base.pymanopt_private import manifold_shape
from jtri_manopt._base.status import ConvergenceWarning, Status, status_of, warn
from jtri_manopt._base.summary import summary
from jtri_manopt._base.typed import OptimizerResult
from jtri_manopt._triangular import (
    Family,
    SchurModel,
    chosen_start,
    leading_flag,
    scaled_start,
    stacks,
)
from jtri_manopt.optimizers import (
    HasOwnResult,
    Linearization,
    Result,
    is_nearly_stationary,
    stopping_criterion,
    true_cost,
    true_gradient_norm,
)
from jtri_manopt.problem._cost import cost, expand
from jtri_manopt.problem._result import SchurResult, point_of, schur_result

# The phases of the columns change no cost, but the Hessian is indefinite along them.
# A preconditioner that all but fixes them keeps trust regions from wandering there.
_PHASE_WEIGHT = 1e-12
# A cost this near its minimum leaves the point within a few percent of its own error.
_NEAR = 1e-3
_RETUNING = (
    "pymanopt's own tolerances and line searches stop early on small costs, and "
    "jtri_manopt.solve(problem, optimizer) retunes them"
)


class JointTriangularization(pymanopt.Problem, HasOwnResult[SchurResult]):
    """Minimize ``Σ_n w_n ‖low(Uᴴ M_n U)‖²`` over orthogonal or unitary ``U``.

    ``low`` is the strictly lower triangle. The problem has a hand-written
    gradient and Hessian and a preconditioner, for pymanopt's optimizers.

    Parameters
    ----------
    matrices : array_like, shape (N, d, d)
        Or a sequence of dense or sparse d x d matrices, or one matrix. Copied.
    weights : array_like, shape (N,), optional
        Non-negative ``w_n``. For noise levels ``σ_n``, take ``1 / σ_n²``.
    manifold : Manifold, optional
        ``Stiefel(d, d)``, the default for real data; ``SpecialOrthogonalGroup(d)``;
        or `UnitaryGroup`, the default for complex data. On ``Stiefel(d, p)`` with
        p < d only the first p columns are sought: see `cost`.

    Attributes
    ----------
    matrices : ndarray, shape (N, d, d)
    weights : ndarray, shape (N,)
        Both read-only.

    See Also
    --------
    solve : Run any optimizer on it, with tolerances that suit the data.
    cost : The same cost, to use in a problem of your own.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> problem = jt.JointTriangularization([[[2, 1], [1, 2]], [[0, 1], [1, 0]]])
    >>> result = jt.GaussNewton(verbosity=0).run(problem)
    >>> sorted(result.eigenvalues.T.round(6).tolist())
    [[1.0, -1.0], [3.0, 1.0]]
    """

    def __init__(
        self,
        matrices: ArrayLike,
        weights: ArrayLike | None = None,
        manifold: Manifold | None = None,
    ) -> None:
        family = Family.checked(matrices, weights)
        manifold = _checked_manifold(manifold, family.size, family.is_complex)
        is_unitary = isinstance(manifold, UnitaryGroup)
        self._family = family.over_complex() if is_unitary else family
        self.matrices, self.weights = family.matrices, family.weights
        # pymanopt asks for several things at one point, each in its own call.
        self._expansion: Any = None
        self._model: SchurModel | None = None
        function = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            function(lambda point: self._evaluate(point)),
            euclidean_gradient=function(lambda point: self._expand(point).gradient()),
            euclidean_hessian=function(
                lambda point, direction: self._expand(point).hessian(direction)
            ),
            preconditioner=self._precondition,
        )

    def initial_point(self, beta: ArrayLike | None = None, *, rng: Seed = 0) -> Array:
        """Return a start: the Schur basis of a well-separated mixture ``Σ β_n M_n``.

        If the matrices do not commute, the order of the eigenvalues matters. The
        default then also tries deflation, and keeps the start with the lower cost.
        For p < d columns it is p steps of deflation.

        Parameters
        ----------
        beta : array_like, shape (N,), optional
            The mixture to use. By default the best of several random ones.
        rng : int or numpy.random.Generator
            The seed of that choice.

        Returns
        -------
        ndarray, shape (d, p)
        """
        family, generator = self._family, np.random.default_rng(rng)
        if beta is not None:
            start = chosen_start(family, beta)[:, : _columns_of(self)].copy()
        elif is_partial(self):
            start = leading_flag(family.stack, _columns_of(self), generator)
        else:
            start = scaled_start(family, generator)
        if _is_reflected(self.manifold, start):
            start[:, -1] *= -1  # This changes no cost.
        return start

    def linearize(self, point: ArrayLike) -> Linearization:
        """Return the `Linearization` at an orthonormal point, (d, p)."""
        point = checked_point(self, point)
        is_inherited = type(self).linearize is JointTriangularization.linearize
        if is_inherited and overrides(self, "cost", point):
            raise TypeError(
                f"{type(self).__name__} changes the cost but not its linearization; "
                "state the residuals with jtri_manopt.LeastSquares, or override the "
                "gradient too and use 'trust-regions'"
            )
        return plain_model(self, point)

    def triangular(self, point: ArrayLike) -> Array:
        """Return ``Uᴴ M_n U``, (N, p, p), for an orthonormal point, (d, p)."""
        family = self._family
        point = checks.as_orthonormal(point, family.size, columns=_columns_of(self))
        return family.triangular(point)

    def result(self, found: Any) -> SchurResult:
        """Return the eigenvalues and the triangular matrices at what a run has found.

        Parameters
        ----------
        found : OptimizerResult, EigResult or array_like, shape (d, p)
            The result of any optimizer, or a point. Of an `EigResult`, the point is the
            Q factor of its eigenvectors. A run on another cost counts as its point. Of
            a run on a ``Product``, pass the factor, such as ``found.point[0]``.

        Returns
        -------
        SchurResult
            Its status is judged at the point: "stalled" if that is not stationary.

        Warns
        -----
        ConvergenceWarning
            If one of pymanopt's optimizers has stopped short, as they do silently.
        """
        family = self._family
        point = checks.as_orthonormal(
            point_of(found), family.size, columns=_columns_of(self)
        )
        family = family.over_complex() if np.iscomplexobj(point) else family
        model = (family.linearize_partly if is_partial(self) else family.linearize)(
            point
        )
        if not isinstance(found, Result):
            is_plain = not overrides(self, "cost", point)
            found = _judged(found, model, is_plain, EPS * squared_norm(self.matrices))
        return schur_result(family, found, model)

    def _own_result(self, found: Result) -> SchurResult:
        return schur_result(self._family, found, plain_model(self, found.point))

    def _evaluate(self, point: Any) -> Any:
        if isinstance(point, np.ndarray):
            return self._expand(point).cost
        # A traced point must not meet the cache, which would hide it from the trace.
        return cost(point, self.matrices, self.weights)

    def _expand(self, point: Array) -> Any:
        expansion = self._expansion
        if expansion is None or not np.array_equal(expansion.point, point):
            expansion = expand(point, self.matrices, self.weights[:, None, None])
            self._expansion = expansion
        return expansion

    def _precondition(self, point: Array, tangent_vector: Array) -> Array:
        if is_partial(self):
            return tangent_vector
        model = self._model
        if model is None or not np.array_equal(model.point, point):
            model = self._model = self._family.linearize(np.array(point))
        generator = _to_generator(self.manifold, point, tangent_vector)
        step = model.precondition(stacks.skew_adjoint(generator) / 2, 0.0)
        # Trust regions are measured in this operator's norm, so keep it near 1.
        result = stacks.skew(step) * model.typical_curvature
        if self._family.is_complex:
            result = result + np.diag(_PHASE_WEIGHT * 1j * generator.diagonal().imag)
        return _from_generator(self.manifold, point, result)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.matrices, self.weights, self.manifold)

    def __repr__(self) -> str:
        rows = {"matrices": self.matrices, "manifold": self.manifold}
        return summary(type(self).__name__, rows)


def _judged(found: Any, model: Linearization, is_plain: bool, slack: float) -> Result:
    """Give a point, or a run of one of pymanopt's optimizers, a status.

    ``slack`` is more than the rounding error of a cost near zero.
    """
    # A run on some other cost says nothing of this one, and so counts as a point.
    is_run = isinstance(found, OptimizerResult) and (
        not is_plain or abs(found.cost - true_cost(model)) <= _NEAR * found.cost + slack
    )
    run = (
        found if is_run else OptimizerResult(model.point, true_cost(model), 0, "", 0.0)
    )
    # pymanopt's test on the gradient is absolute, so it counts only near the minimum.
    has_converged = "min grad norm" in run.stopping_criterion
    if is_plain:
        has_converged = has_converged and model.is_within(_NEAR * model.cost)
        has_converged = has_converged or is_nearly_stationary(model)
    status = Status.CONVERGED if has_converged else status_of(run.stopping_criterion)
    if is_run and not has_converged:
        is_cut_short = status in (Status.MAX_ITERATIONS, Status.MAX_TIME)
        advice = "raise that limit" if is_cut_short else _RETUNING
        warn(f"this run did not converge ({status}): {advice}", ConvergenceWarning)
    fields = {name: getattr(run, name) for name in OptimizerResult.__dataclass_fields__}
    fields["point"] = model.point
    if not is_run:
        fields["gradient_norm"] = true_gradient_norm(model)
        fields["stopping_criterion"] = stopping_criterion(status, 0, 0.0)
    return Result(
        **fields, status=status, initial_point=None if is_run else model.point
    )


def family_of(problem: JointTriangularization) -> Family:
    """Return the family that a problem holds: the package's one way in."""
    return problem._family  # noqa: SLF001 (private to users, not to the package)


def _columns_of(problem: JointTriangularization) -> int:
    """Return p, the number of columns of a point."""
    return manifold_shape(problem.manifold)[2]


def is_partial(problem: JointTriangularization) -> bool:
    """Test whether only the first columns are sought."""
    return _columns_of(problem) < problem.matrices.shape[1]


def plain_model(problem: JointTriangularization, point: Array) -> Linearization:
    """Linearize the triangularization cost, whatever a subclass has made of it."""
    family = family_of(problem)
    return (family.linearize_partly if is_partial(problem) else family.linearize)(point)


def overrides(problem: JointTriangularization, name: str, point: Array) -> bool:
    """Test whether a subclass has changed the values of the cost or of a gradient.

    A penalty may vanish at the point, so a second one is tried too.
    """
    if type(problem) is JointTriangularization and name not in vars(problem):
        return False
    plain = JointTriangularization(problem.matrices, problem.weights, problem.manifold)
    nudge = 0.3 * gaussian(np.random.default_rng(0), point.shape) / len(point) ** 0.5
    for probe in (point, orthonormal_factor(point + nudge)):
        found, expected = (np.array(getattr(p, name)(probe)) for p in (problem, plain))
        if not safe_norm(found - expected) <= 1e-12 * safe_norm(expected):
            return True
    return False


def problem_of(family: Family) -> JointTriangularization:
    """Give a family a pymanopt interface, which a small solve is faster without."""
    manifold = _checked_manifold(None, family.size, family.is_complex)
    return JointTriangularization(family.matrices, family.weights, manifold)


def checked_point(problem: JointTriangularization, point: ArrayLike) -> Array:
    """Return a user's start, if it is on the problem's manifold."""
    point = family_of(problem).checked_point(point, _columns_of(problem))
    if _is_reflected(problem.manifold, point):
        raise ValueError(
            f"initial_point has determinant -1, so it is not in the "
            f"{problem.manifold}; change the sign of one column"
        )
    return point


class UnitaryGroup(pymanopt.manifolds.UnitaryGroup):
    """The unitary group U(n), with the faults of pymanopt 2.2.1's class mended.

    That class projects on skew-symmetric instead of skew-Hermitian matrices,
    returns complex inner products, and has a real zero vector.

    Parameters
    ----------
    n : int
    retraction : {"qr", "polar"}
    """

    def __init__(self, n: int, *, retraction: str = "qr") -> None:
        super().__init__(n, retraction=retraction)

    def inner_product(
        self, point: Array, tangent_vector_a: Array, tangent_vector_b: Array
    ) -> float:
        """Return ``Re tr(AᴴB)``."""
        # A NumPy scalar, because pymanopt's optimizers may divide by a zero one.
        return np.float64(inner(tangent_vector_a, tangent_vector_b))

    def projection(self, point: Array, vector: Array) -> Array:
        """Return the skew-Hermitian part of ``Uᴴ A``."""
        return self.to_tangent_space(point, adjoint(point) @ vector)

    def zero_vector(self, point: Array) -> Array:
        """Return a complex zero matrix."""
        return np.zeros(point.shape, dtype=complex)


def _checked_manifold(
    manifold: Manifold | None, size: int, is_complex: bool
) -> Manifold:
    """Return the default manifold for the data, or the user's if it suits them."""
    if manifold is None:
        return UnitaryGroup(size) if is_complex else Stiefel(size, size)
    if not isinstance(manifold, Stiefel | SpecialOrthogonalGroup | UnitaryGroup):
        raise TypeError(
            "manifold must be pymanopt's Stiefel(d, p) or SpecialOrthogonalGroup(d), "
            "or jtri_manopt.UnitaryGroup(d) (pymanopt's own unitary group gives "
            f"wrong gradients), got {manifold}"
        )
    if manifold_shape(manifold)[:2] != (1, size):
        raise ValueError(
            f"manifold must hold one {size} x {size} matrix, or its first columns: "
            f"{manifold}"
        )
    if is_complex and not isinstance(manifold, UnitaryGroup):
        raise TypeError(
            f"complex matrices need jtri_manopt.UnitaryGroup({size}), got {manifold}; "
            "pymanopt's Stiefel manifold is real"
        )
    return manifold


def _is_reflected(manifold: Manifold, point: Array) -> bool:
    """Test whether an orthogonal point has a determinant that the manifold lacks."""
    return isinstance(manifold, SpecialOrthogonalGroup) and np.linalg.det(point) < 0


def _to_generator(manifold: Manifold, point: Array, tangent_vector: Array) -> Array:
    """Return the skew ``X`` of a tangent vector; Stiefel holds it as ``U X``."""
    return point.T @ tangent_vector if isinstance(manifold, Stiefel) else tangent_vector


def _from_generator(manifold: Manifold, point: Array, generator: Array) -> Array:
    """Invert `_to_generator`."""
    return point @ generator if isinstance(manifold, Stiefel) else generator

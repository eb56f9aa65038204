"""How Gauss-Newton sees a least-squares problem, and how far off its minimum is."""

import abc
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, inner, squared_norm
from jtri_manopt.optimizers._tangents import flat

# Forming JᵀJ takes this many products, about as many as one iterative solve.
_FORMED_SIZE = 100
# Ill conditioning can magnify rounding, so an error of at most _LAST_DIGITS times the
# rounding error is still put down to it.
_LAST_DIGITS = 1e4
_MAX_PRODUCTS = 500
# What conjugate gradients have left, ρ, can still add ‖ρ‖² κ / λ_max to the excess.
# A few stiff terms, with κ up to the first bound, show in the first iterations. After
# those the second is assumed. Going on would only chase rounding into a null space.
_STIFF_CONDITION, _STIFF_ITERATIONS, _CONDITION = 1e12, 10, 1e8


class RoughModel(NamedTuple):
    """A cheap, positive inverse of half the Hessian, and the largest entry to try."""

    solve: Callable[[Array], Array]
    reach: float = np.inf


class Linearization(abc.ABC):
    """The model ``‖r + J x‖²`` of a least-squares cost near one point.

    `GaussNewton` runs on any problem whose ``linearize(point)`` returns one of
    these. A subclass sets `point` and `cost`, and defines `gradient`, `normal`
    and `move`; the rest has defaults. A step ``x`` is an array of any fixed
    shape, real or complex, with the inner product ``Re Σ conj(a) b``.

    Attributes
    ----------
    point : Any
        The point of linearization.
    cost : float
        ``‖r‖²`` there.
    rounding : float
        The size of the rounding error in ``r``. It tells the optimizer when a
        zero residual has been reached; set it to about ``eps · ‖data‖``.
    residual_unit : float
        For a model that works on rescaled data: ``r`` times this is the user's.
    step_unit : float
        The length on the manifold of a step of norm 1.
    """

    point: Any
    cost: float
    rounding: float = 0.0
    residual_unit: float = 1.0
    step_unit: float = 1.0

    @abc.abstractmethod
    def gradient(self) -> Array:
        """Return ``Jᵀ r``, which is half the gradient of the cost."""

    @abc.abstractmethod
    def normal(self, step: Array) -> Array:
        """Return ``JᵀJ x``. A few correct digits are enough."""

    @abc.abstractmethod
    def move(self, step: Array) -> "Linearization":
        """Return the linearization at the point that the step leads to."""

    def precondition(self, vector: Array, damping: float) -> Array:
        """Apply a positive definite approximation of ``(JᵀJ + damping·I)⁻¹``.

        The default forms the matrix for a small step. For a large one it is a scalar:
        the inverse curvature along the gradient.
        """
        if self._formed is not None:
            return self._formed.solve(
                vector, damping, _LAST_DIGITS * EPS * self.cost**0.5
            )
        return vector / (self._gradient_curvature + damping)

    def hessian(self, step: Array) -> Array:
        """Apply half the exact Hessian, if it is known; by default `normal`.

        The optimizer turns to it when a large residual slows it down.
        """
        return self.normal(step)

    def is_within(self, margin: float, at_rest: bool = False) -> bool:
        """Test whether the cost is within this margin of the nearby minimum.

        ``at_rest`` says that no step lowers the cost any more.
        """
        if decrement(self) > margin:
            return at_rest and self._step_is_lost()
        # A crude preconditioner can miss nearly all of the excess.
        gradient = self._slope
        if self._formed is not None:
            step = Linearization.precondition(self, gradient, 0.0)
            return inner(gradient, step) <= margin
        iterates = newton_iterates(
            self.normal, gradient, inner, 2 * gradient.size, margin
        )
        return all(excess <= margin for excess, _ in iterates)

    def shortcuts(self) -> Iterator["Linearization"]:
        """Yield linearizations, each cheaper to reach from the last than by a step.

        A run begins with them, for as long as they lower the cost. By default none.
        """
        return iter(())

    def _rough_model(self) -> "RoughModel | None":
        """Return what quasi-Newton steps start from, or None if they would not pay."""
        return None

    def _overshoot(self, step: Array) -> float:
        """Return the step's length over the longest that the model is trusted for."""
        return 0.0

    def _step_is_lost(self) -> bool:
        """Test whether a full step changes only the last digits of the point."""
        try:
            here = flat(self.point)
            there = flat(self.move(-preconditioned_slope(self, 0.0)).point)
        except (TypeError, AttributeError):  # The point is not made of arrays.
            return False
        return is_lost(there - here, np.abs(here))

    @cached_property
    def _formed(self) -> "FormedOperator | None":
        if self._slope.size > _FORMED_SIZE:
            return None
        return FormedOperator.of(self.normal, self._slope)

    @cached_property
    def _slope(self) -> Array:
        return self.gradient()

    @cached_property
    def _gradient_curvature(self) -> float:
        length = squared_norm(self._slope) ** 0.5
        unit = self._slope / length if length else self._slope
        return inner(unit, self.normal(unit)) or 1.0


def slope(model: Linearization) -> Array:
    """Return ``model.gradient()``, computed once."""
    return model._slope  # noqa: SLF001 (a plain name could clash with a subclass's)


def preconditioned_slope(model: Linearization, damping: float) -> Array:
    """Return the preconditioner applied to the gradient."""
    known = vars(model).setdefault("_directions", {})
    if damping not in known:
        known[damping] = model.precondition(slope(model), damping)
    return known[damping]


def decrement(model: Linearization, damping: float = 0.0) -> float:
    """Estimate how far the cost lies above the nearby minimum: ``gᵀ P g``."""
    return inner(slope(model), preconditioned_slope(model, damping))


def rough_model(model: Linearization) -> RoughModel | None:
    """Return what quasi-Newton steps start from, or None if they would not pay."""
    return model._rough_model()  # noqa: SLF001 (as in `slope`)


def overshoot(model: Linearization, step: Array) -> float:
    """Return by what factor a step is too long; it is not, up to 1."""
    return model._overshoot(step)  # noqa: SLF001 (as in `slope`)


def is_lost(change: Array, sizes: Array) -> bool:
    """Test whether a change is in the last digits of entries of these sizes."""
    return bool((np.abs(change) <= EPS * (_LAST_DIGITS * sizes + sizes.max())).all())


def resolution(model: Linearization) -> float:
    """Return the smallest change in the cost that rounding does not hide."""
    return model.rounding * (model.cost**0.5 + model.rounding) + 4 * EPS * model.cost


def is_near_rounding(model: Linearization) -> bool:
    """Test whether the residual has at most four digits left to lose."""
    return model.cost <= (_LAST_DIGITS * model.rounding) ** 2


def true_cost(model: Linearization) -> float:
    """Return the cost in the user's units."""
    return float(model.cost) * model.residual_unit * model.residual_unit


def true_gradient_norm(model: Linearization) -> float:
    """Return the norm of the Riemannian gradient in the user's units."""
    norm = 2 * squared_norm(slope(model)) ** 0.5 / model.step_unit
    return norm * model.residual_unit * model.residual_unit


def newton_iterates(
    operator: Callable[[Any], Any],
    slope: Any,
    inner: Callable[[Any, Any], float],
    dimension: int,
    margin: float,
    precondition: Callable[[Any], Any] = lambda vector: vector,
) -> Iterator[tuple[float, Any]]:
    """Yield ``slopeᵀ H⁻¹ slope`` and ``H⁻¹ slope`` as conjugate gradients build them.

    The first is how far the model lies above its minimum. It only grows, so a caller
    can stop once it is too large; the iteration ends once it cannot grow by ``margin``.
    Negative curvature counts by its size. The vectors may be a manifold's own.
    """
    residual, step, direction = slope, 0.0 * slope, precondition(slope)
    energy, excess, steepest = inner(slope, direction), 0.0, 0.0
    weight = energy  # The direction's squared length in the preconditioner's norm.
    for count in range(min(4 * dimension + 20, _MAX_PRODUCTS)):
        if not energy > 0:
            return
        image = operator(direction)
        curvature = inner(direction, image)
        steepest = max(steepest, abs(curvature) / weight)
        condition = _STIFF_CONDITION if count < _STIFF_ITERATIONS else _CONDITION
        if energy * condition <= margin * steepest:
            return
        length = energy / (curvature or EPS**4 * energy)
        excess, step = excess + abs(length) * energy, step + length * direction
        yield excess, step
        residual = residual - length * image
        preconditioned = precondition(residual)
        previous, energy = energy, inner(residual, preconditioned)
        direction = preconditioned + (energy / previous) * direction
        weight = energy + (energy / previous) ** 2 * weight


class FormedOperator:
    """A small semidefinite matrix, inverted in the units that give it a unit diagonal.

    Parameters
    ----------
    matrix : ndarray, shape (n, n)
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    @classmethod
    def of(
        cls, operator: Callable[[Array], Array], like: Array
    ) -> "FormedOperator | None":
        """Form an operator on arrays like this one, if it is symmetric on them all."""
        units: Array = np.eye(_as_real(like).size).view(_double(like))
        images = [operator(unit.reshape(like.shape)) for unit in units]
        matrix = np.array([_as_real(image.astype(units.dtype)) for image in images])
        sizes = np.sqrt(np.abs(matrix.diagonal()))
        is_symmetric = np.abs(matrix - matrix.T) <= 1e-5 * np.outer(sizes, sizes)
        return cls(matrix) if is_symmetric.all() else None

    def solve(self, vector: Array, damping: float, noise: float) -> Array:
        """Return the shortest solution with ``damping`` added to the diagonal.

        A flat direction is left out only if the vector's part in it is below ``noise``.
        """
        matrix = self._matrix + damping * np.eye(len(self._matrix))
        sizes = np.sqrt(np.abs(matrix.diagonal()))
        sizes[sizes == 0] = 1
        values, basis = np.linalg.eigh(matrix / sizes / sizes[:, None])
        basis, least = basis / sizes[:, None], len(values) * EPS
        parts = _as_real(vector) @ basis
        is_null = (values <= least) & (np.abs(parts) <= noise)
        solution = basis @ np.where(is_null, 0, parts / np.maximum(values, least))
        null = np.linalg.qr(basis[:, is_null])[0]
        solution -= null @ (null.T @ solution)
        return solution.view(_double(vector)).reshape(vector.shape)


def _double(array: Array) -> type:
    return complex if array.dtype.kind == "c" else float


def _as_real(array: Array) -> Array:
    return array.astype(_double(array)).ravel().view(float)

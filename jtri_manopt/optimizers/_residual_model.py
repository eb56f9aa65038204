"""The linearizations of a user's residual function: matrix-free, and dense.

Each parameter is measured by its effect on the residuals, so the damping does not
depend on how the user scaled it.
"""

from functools import cached_property, partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import grad, make_vjp

from jtri_manopt._base.linalg import EPS, Array, patternless, safe_norm, squared_norm
from jtri_manopt.optimizers._linearization import (
    Linearization,
    decrement,
    is_lost,
    preconditioned_slope,
    slope,
)
from jtri_manopt.optimizers._tangents import Tangents, flat, leaves, shaped

# This many random probes estimate a column's norm to within about a quarter.
_PROBES = 8
# The next three are empirical, from python -m benchmarks.nist.
# A step is a leap for a parameter if |change| > _LEAP · |parameter|.
_LEAP = 0.5
# A leap is trusted if that column of J changes its norm by at most this factor.
_STEADY = 3.0
# A parameter's unit is raised to _RESTRAINT · ‖r‖ / |parameter|, so that damping also
# keeps a parameter of little effect from leaping.
_RESTRAINT = 0.1
# A unit is raised by at most this factor, so that a parameter near zero can still move.
_MOST_RESTRAINT = 1e8
# A Newton step is negligible if ‖step‖ ≤ _NEGLIGIBLE_STEP · ‖point‖. That ratio is
# about √eps at a minimum, and about 1 on a slope that levels off towards infinity.
_NEGLIGIBLE_STEP = 1e-4
# Leaps are watched and restrained only in a factor of up to this many parameters.
# Among more, one always leaps.
_MOST_WATCHED = 30
# An easy iterative step takes about this many products with J or its transpose.
_EASY_STEP = 30
_MOST_DENSE_ENTRIES = 2**24


def linearize(
    problem: Any, point: Any, start_sizes: Array, products: float = _EASY_STEP
) -> "ResidualModel":
    """Form ``J`` if that is cheaper than the products that an iterative step takes."""
    with np.errstate(all="ignore"):  # A trial that overflows is just rejected.
        residual = _flat_residuals(problem, point, flat(point))
    columns, rows = problem.manifold.dim, len(residual)
    # A product takes as long as 10⁶ + 100 m operations, and the SVD has 10 m n².
    dense_cost = columns * (1 + 10 * rows * columns / (1e6 + 100 * rows))
    is_dense = dense_cost <= products and rows * columns <= _MOST_DENSE_ENTRIES
    model_class = DenseResidualModel if is_dense else ResidualModel
    return model_class(problem, point, residual, start_sizes)


def _flat_residuals(problem: Any, like: Any, entries: Any) -> Any:
    return flat(problem.residuals(*leaves(shaped(entries, like))))


class ResidualModel(Linearization):
    """Products with ``J`` by autograd. A step is a flat tangent vector, times `units`.

    Parameters
    ----------
    problem : LeastSquares
    point : Any
    residual : ndarray
        The residuals there, as one real vector.
    start_sizes : ndarray
        The moduli of the flat entries of the start.
    """

    def __init__(
        self, problem: Any, point: Any, residual: Array, start_sizes: Array
    ) -> None:
        self._problem, self.point = problem, point
        self.residual, self._start_sizes = residual, start_sizes
        self._tangents = Tangents(problem.manifold, point)
        with np.errstate(all="ignore"):
            self.cost = squared_norm(residual)
        self._products_taken = 0.0

    def gradient(self) -> Array:
        return self._coordinates(self._apply_transpose(self.residual))

    _formed = None  # `linearize` decides what is formed.

    def normal(self, step: Array) -> Array:
        self._products_taken += 2
        return self._coordinates(
            self._apply_transpose(self._apply_jacobian(self._tangent(step)))
        )

    def hessian(self, step: Array) -> Array:
        manifold, tangent = self._problem.manifold, self._tangent(step)
        vector = self._tangents.vector(tangent)
        self._products_taken += 2
        # Flat vectors have the Euclidean inner product, and some manifolds have not.
        length = manifold.norm(self.point, vector)
        if manifold.num_values > len(self._tangents.factors) or not np.isclose(
            length, safe_norm(tangent), atol=0
        ):
            return self.normal(step)
        try:
            with np.errstate(all="ignore"):
                product, gradient = self._second_derivatives
                image = shaped(product(self._tangents.velocity(tangent)), self.point)
                image = manifold.euclidean_to_riemannian_hessian(
                    self.point, shaped(gradient, self.point), image, vector
                )
        except NotImplementedError:
            return self.normal(step)
        return self._coordinates(flat(image))

    def move(self, step: Array) -> "ResidualModel":
        changes = self._tangent(step)
        moved = self._moved_by(changes)
        # Damping cannot restrain a parameter on a plateau, so try the step without it.
        if moved.cost == np.inf and self._is_on_plateau.any():
            return self._moved_by(np.where(self._is_on_plateau, 0, changes))
        return moved

    def _moved_by(self, changes: Array) -> "ResidualModel":
        with np.errstate(all="ignore"):
            point = self._tangents.moved(changes)
        moved = linearize(self._problem, point, self._start_sizes, self._products_taken)
        if not (moved.cost < np.inf and self._trusts(moved, changes)):
            moved.cost = np.inf
        return moved

    def _trusts(self, moved: "ResidualModel", changes: Array) -> bool:
        """Refuse a leap that changes the leaping parameter's own effect.

        It may lower the cost, but tends to end on a plateau with no way back.
        """
        try:
            after = moved.column_norms
            if not moved.rounding * moved.step_unit < np.inf:
                return False
        except FloatingPointError:
            return False
        leaps = np.abs(changes) > _LEAP * self._tangents.sizes(_MOST_WATCHED)
        before = self.column_norms
        is_steady = (after >= before / _STEADY) & (after <= before * _STEADY)
        return bool(is_steady[leaps].all())

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        """What rounding the point does to the residuals."""
        entries = flat(self.point)
        signs = 1, np.sign(patternless(len(entries)))
        effects = [self._products[0](sign * entries) for sign in signs]
        return EPS * safe_norm(np.concatenate([*effects, self.residual]))

    @cached_property
    def step_unit(self) -> float:  # type: ignore[override]
        """The ratio that makes the reported gradient norm the user's."""
        true_norm = safe_norm(self._apply_transpose(self.residual))
        return safe_norm(slope(self)) / true_norm if true_norm else 1.0

    @cached_property
    def units(self) -> Array:
        """The length that a step of 1 in each parameter counts as."""
        norms = self.column_norms
        return _ones_for_zeros(
            np.clip(self._restraints, norms, _MOST_RESTRAINT * norms)
        )

    @property
    def _restraints(self) -> Array:
        sizes = self._tangents.sizes(_MOST_WATCHED)
        return _RESTRAINT * self.cost**0.5 / np.where(sizes > 0, sizes, np.inf)

    @cached_property
    def column_norms(self) -> Array:
        """The effect of each parameter on the residuals."""
        groups = self._tangents.groups()
        if not groups.any():  # With a single unit, its size does not matter.
            return np.ones(len(groups))
        probes = np.random.default_rng(0).standard_normal((_PROBES, len(self.residual)))
        norms = (
            safe_norm(np.array([*map(self._apply_transpose, probes)]), axis=0)
            / _PROBES**0.5
        )
        return _largest_in_group(norms, groups)

    @property
    def _is_on_plateau(self) -> Array:
        return self._restraints > self.units

    def _step_is_lost(self) -> bool:
        # The step as asked for: near a boundary, a retraction can swallow any step.
        change = self._tangents.velocity(self._tangent(preconditioned_slope(self, 0.0)))
        return not self._is_on_plateau.any() and is_lost(change, self._entry_scales())

    def _overshoot(self, step: Array) -> float:
        return self._tangents.overshoot(self._tangent(step))

    def _entry_scales(self) -> Array:
        return np.maximum(np.abs(flat(self.point)), self._start_sizes)

    def _tangent(self, step: Array) -> Array:
        return step / self.units

    def _coordinates(self, gradient: Array) -> Array:
        return gradient / self.units

    @cached_property
    def _products(self) -> tuple[Any, Any]:
        """``J`` and ``Jᵀ`` for the flat point. The first is the second's transpose."""
        residuals = partial(_flat_residuals, self._problem, self.point)
        try:
            with np.errstate(all="ignore"):
                backward, _ = make_vjp(residuals)(flat(self.point))
                forward, _ = make_vjp(backward)(self.residual)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise TypeError(
                f"autograd cannot differentiate the residuals ({error}); write them "
                "with autograd.numpy, and assign into no array"
            ) from error
        return _checked(forward), _checked(backward)

    @cached_property
    def _second_derivatives(self) -> tuple[Any, Array]:
        """Half the cost's Hessian and gradient. One trace serves all the products."""

        def half_cost(entries: Any) -> Any:
            residual = _flat_residuals(self._problem, self.point, entries)
            return anp.dot(residual, residual) / 2

        return make_vjp(grad(half_cost))(flat(self.point))

    def _apply_jacobian(self, tangent: Array) -> Array:
        return self._products[0](self._tangents.velocity(tangent))

    def _apply_transpose(self, residual: Array) -> Array:
        return self._tangents.pullback(self._products[1](residual))


def _checked(product: Any) -> Any:
    def checked(vector: Array) -> Array:
        with np.errstate(all="ignore"):
            image = product(vector)
        if not np.isfinite(image).all():
            raise FloatingPointError(
                "the residuals have no finite derivative here, as a root or a norm "
                "has none at zero; return the terms of a norm, not the norm"
            )
        return image

    return checked


def _largest_in_group(norms: Array, groups: Array) -> Array:
    """Give each entry the largest norm in its group."""
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, norms)
    return largest[groups]


def _ones_for_zeros(units: Array) -> Array:
    """Give a parameter without any effect the unit 1."""
    return np.where(units > 0, units, 1)


class DenseResidualModel(ResidualModel):
    """A `ResidualModel` whose steps are in the right singular vectors of ``J``."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._products_taken = np.inf  # What was worth forming once, stays so.

    def gradient(self) -> Array:
        left, values, _ = self._decomposition
        return values * (self.residual @ left)

    def normal(self, step: Array) -> Array:
        return self._decomposition[1] ** 2 * step

    def precondition(self, vector: Array, damping: float) -> Array:
        values = self._decomposition[1]
        return vector / (values**2 + damping + (EPS * values.max() or 1.0) ** 2)

    def is_within(self, margin: float, at_rest: bool = False) -> bool:
        if decrement(self) > margin and not at_rest:
            return False
        # Columns are scaled to norm 1, so a parameter whose effect has faded counts.
        norms = self.column_norms[self._basis[1]]
        left, values, _ = np.linalg.svd(self._jacobian / _ones_for_zeros(norms), False)
        used = values > max(left.shape) * EPS * values.max()
        if squared_norm(self.residual @ left[:, used]) <= margin:
            return True
        return at_rest and (self._step_is_lost() or self._is_curved_minimum(margin))

    def _is_curved_minimum(self, margin: float) -> bool:
        """Test by the Hessian, for a minimum where ``J`` is singular."""
        hessian = np.array([*map(self.hessian, np.eye(len(slope(self))))])
        if not np.isfinite(hessian).all():
            return False
        values, basis = np.linalg.eigh(hessian)
        if not values[0] > len(values) * EPS * values[-1]:
            return False
        step = basis @ (slope(self) @ basis / values)
        change = self._tangents.velocity(self._tangent(step))
        limit = _NEGLIGIBLE_STEP * safe_norm(self._entry_scales())
        return bool(safe_norm(change) <= limit and step @ slope(self) <= margin)

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        return self._tangents.basis()

    @cached_property
    def _jacobian(self) -> Array:
        return np.transpose([*map(self._apply_jacobian, self._basis[0].T)])

    @cached_property
    def column_norms(self) -> Array:
        norms = np.zeros(self._tangents.size)
        np.maximum.at(norms, self._basis[1], safe_norm(self._jacobian, axis=0))
        return norms[self._tangents.groups()]

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array]:
        """The scaled Jacobian's SVD, with the right vectors as flat tangents."""
        units = self.units[self._basis[1]]
        left, values, right = np.linalg.svd(self._jacobian / units, False)
        # Along a symmetry of the cost, J holds rounding errors alone.
        values[values <= len(values) * EPS * values.max()] = 0
        return left, values, self._basis[0] / units @ right.T

    def _tangent(self, step: Array) -> Array:
        return self._decomposition[2] @ step

    def _coordinates(self, gradient: Array) -> Array:
        return gradient @ self._decomposition[2]

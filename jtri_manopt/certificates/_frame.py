"""A problem seen from one point: what the certificates have in common."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    lower_mask,
    safe_norm,
    squared_gaps,
    squared_norm,
)
from jtri_manopt._base.status import NotApplicable
from jtri_manopt._triangular import (
    SchurModel,
    eigenvalue_conditions,
    stacks,
    triangular_eigenvectors,
)
from jtri_manopt.optimizers import (
    decrement,
    is_near_rounding,
    propose,
    resolution,
    slope,
)
from jtri_manopt.problem import JointTriangularization, family_of, is_partial, point_of

Map: TypeAlias = Callable[[Array], Array]

# Up to this many unknowns, forming the matrix is cheaper than iterating.
_DENSE_LIMIT = 150
# A Ritz pair is accepted once ‖A x − λ x‖ ≤ _EIGENVALUE_RESIDUAL · |λ| / 2 + rounding.
_EIGENVALUE_RESIDUAL = 1e-3
_MAX_EXPANSIONS, _LARGEST_SUBSPACE = 320, 24
# The largest rotation, as ‖X‖_F, that a linear model is trusted to describe.
BASIN_RADIUS = 0.5
# The nearby minimum is sought by this many steps, each solved to this accuracy.
_SETTLING_STEPS, _SETTLING_ACCURACY = 12, 1e-3
# The preconditioner may underestimate the gain of a step by this factor.
_UNDERESTIMATE = 4.0

OUTSIDE_BASIN = (
    "the point is outside the basin in which the cost is close to its linear "
    "model; solve the problem first"
)
UNRESOLVED = (
    "two joint eigenvalues are repeated, or closer than the noise can move them: "
    "the noise is too large for the gaps"
)


class TooLittleNoise(NotApplicable):
    """The residual is more than the stated noise can leave."""


class LowerOperator:
    """A symmetric operator on strictly lower (d, d) arrays, over the reals.

    Parameters
    ----------
    apply, precondition : callable
        The operator, and a positive definite approximation of its inverse.
    like : ndarray, shape (d, d)
        Gives the size and the field.
    """

    def __init__(self, apply: Map, precondition: Map, like: Array) -> None:
        self._mask, self._dtype = lower_mask(len(like), bool), like.dtype
        self._unknowns = len(self._pack(like))
        self._operator, self._preconditioner = map(self._packed, (apply, precondition))

    def solve(self, right_side: Array) -> Array | None:
        """Return the solution, (d, d), or None if conjugate gradients fail."""
        if not right_side.any():
            return right_side
        with np.errstate(all="ignore"):  # A singular operator shows in the status.
            solution, failed = cg(
                self._operator,
                self._pack(right_side),
                M=self._preconditioner,
                rtol=1e-10,
                maxiter=1000,
            )
        return None if failed else self._unpack(solution)

    def smallest_eigenvalue(self, negligible: float) -> float:
        """Return the smallest eigenvalue: inf for d = 1, NaN if it is not found.

        ``negligible`` is the absolute accuracy that rounding allows. Above the
        dense limit this is an iterative estimate, from above.
        """
        if self._unknowns == 0:
            return np.inf
        if self._unknowns <= _DENSE_LIMIT:
            return float(np.linalg.eigvalsh(self._operator @ np.eye(self._unknowns))[0])
        block = np.random.default_rng(0).standard_normal((self._unknowns, 2))
        for _ in range(4):  # The preconditioner alone finds the right region.
            block = np.linalg.qr(self._preconditioner @ block)[0]
        return self._davidson(block, negligible)

    def _davidson(self, basis: Array, negligible: float) -> float:
        """Grow a subspace by the two lowest Ritz pairs' preconditioned residuals.

        SciPy's LOBPCG reports by warnings, which no thread can silence for itself.
        """
        images = self._operator @ basis
        for _ in range(_MAX_EXPANSIONS):
            values, mixtures = np.linalg.eigh(basis.T @ images)
            lowest = mixtures[:, :2]
            residuals = images @ lowest - basis @ lowest * values[:2]
            limit = _EIGENVALUE_RESIDUAL * abs(values[0]) / 2 + negligible
            if np.linalg.norm(residuals[:, 0]) <= limit:
                return float(values[0])
            if len(values) >= _LARGEST_SUBSPACE:
                kept = mixtures[:, : _LARGEST_SUBSPACE // 3]
                basis, images = basis @ kept, images @ kept
            fresh = self._preconditioner @ residuals
            for _ in range(2):  # A second pass removes what rounding left of the basis.
                fresh = np.linalg.qr(fresh - basis @ (basis.T @ fresh))[0]
            basis = np.hstack([basis, fresh])
            images = np.hstack([images, self._operator @ fresh])
        return np.nan

    def _pack(self, matrix: Array) -> Array:
        return matrix[self._mask].astype(self._dtype, copy=False).view(float)

    def _unpack(self, vector: Array) -> Array:
        matrix = np.zeros(self._mask.shape, self._dtype)
        matrix[self._mask] = np.array(vector, float).ravel().view(self._dtype)
        return matrix

    def _packed(self, function: Map) -> LinearOperator:
        return LinearOperator(
            (self._unknowns, self._unknowns),
            lambda vector: self._pack(function(self._unpack(vector))),
            dtype=float,
        )


class Frame:
    """The weighted, normalized family, rotated by an orthogonal point.

    Noise norms and singular values here are in the units of ``model``.
    """

    def __init__(self, problem: JointTriangularization, result_or_point: Any) -> None:
        if not isinstance(problem, JointTriangularization):
            raise TypeError(
                "a certificate needs a JointTriangularization as its first "
                f"argument, got {type(problem).__name__}; for the result of a problem "
                "of your own, call it as (JointTriangularization(matrices), result)"
            )
        if is_partial(problem):
            raise NotApplicable(
                "the certificates are about all d columns, and this problem has only "
                "the first few"
            )
        self.size = problem.matrices.shape[1]
        point = checks.as_orthonormal(point_of(result_or_point), self.size)
        is_complex = point.dtype.kind == "c"
        family = family_of(problem)
        self.family = family.over_complex() if is_complex else family
        self.model = self.family.linearize(point)
        self.point = self.model.point
        self.unit = self.model.residual_unit

    @cached_property
    def matrix_norms(self) -> Array:
        """``‖M_n‖_F``, (N,), in the user's units."""
        return safe_norm(self.family.matrices, axis=(1, 2))

    @cached_property
    def eigenvalues(self) -> Array:
        """The diagonals of ``Uᴴ M_n U``, (N, d), in the user's units."""
        return self.family.diagonals(self.point)

    def weighted_norm(self, norms: Array) -> float:
        """Return ``√(Σ w_n norms_n²)`` in the model's units."""
        return float(safe_norm(np.sqrt(self.family.weights) * norms)) / self.unit

    def with_rounding(self, levels: Array) -> Array:
        """Add the noise that storing and rotating the matrices causes."""
        return levels + 2 * EPS * self.size**0.5 * self.matrix_norms

    @cached_property
    def correction(self) -> Array:
        """The Gauss-Newton step ``−J⁺ r``, (d, d), solved to full accuracy."""
        step = normal_operator(self.model).solve(-slope(self.model))
        if step is None:
            raise NotApplicable(f"the linearization is singular: {UNRESOLVED}")
        return step

    @cached_property
    def minimum(self) -> SchurModel:
        """The local minimum that undamped Gauss-Newton reaches from the point."""
        model = self.model
        for _ in range(_SETTLING_STEPS):
            margin = 1e-6 * model.cost + resolution(model)
            if is_near_rounding(model) or decrement(model) <= margin:
                return model
            step = propose(model, 0.0, _SETTLING_ACCURACY, second_order=False).step
            model = model.move(step)
            if squared_norm(model.point - self.point) > BASIN_RADIUS**2:
                break
        raise NotApplicable(OUTSIDE_BASIN)

    @cached_property
    def smallest_singular_value(self) -> float:
        """``σ_min(J)``."""
        return smallest_singular_value(normal_operator(self.model), self.family.norm)

    def check_first_order(self, noise: float) -> None:
        """Raise unless a first-order expansion describes noise of this total norm."""
        minimum = self.minimum
        check_noise_level(minimum, noise)
        check_gaps(minimum.rotated, noise)
        distance = squared_norm(minimum.point - self.point) ** 0.5
        if distance and distance > 1.25 * (2 * squared_norm(self.correction)) ** 0.5:
            raise NotApplicable(OUTSIDE_BASIN)


def check_noise_level(model: SchurModel, noise: float) -> None:
    """Raise if the residual at the nearby minimum exceeds all the noise there is.

    An exact triangularizer has a residual of at most ``noise``, so the minimum beside
    it cannot have more. It takes no step, and so says nothing far from a minimum.
    """
    noise = max(noise, model.rounding)
    surplus = model.cost - noise * noise * (1 + 1e-5)
    if surplus > 0 and model.is_within(surplus / _UNDERESTIMATE):
        raise TooLittleNoise(
            f"sigma is too small: the residual here is {model.cost**0.5 / noise:.3g} "
            "times what such noise can leave (or no commuting family lies near this "
            "point, which is then outside the basin, or real where it must be complex)"
        )


def check_gaps(stack: Array, noise: float) -> None:
    """Raise if noise could, to first order, close half of a joint gap."""
    gaps = squared_gaps(stacks.diagonals(stack))
    np.fill_diagonal(gaps, np.inf)
    if not gaps.min() ** 0.5 > 4 * noise:
        raise NotApplicable(UNRESOLVED)
    with np.errstate(over="ignore", invalid="ignore"):
        conditions = eigenvalue_conditions(triangular_eigenvectors(stack, gaps))
        shifts = noise * (conditions[:, None] + conditions)
        if not (2 * shifts < np.sqrt(gaps)).all():
            raise NotApplicable(UNRESOLVED)


def smallest_singular_value(normal: LowerOperator, norm: float) -> float:
    """Return ``σ_min(A)`` from ``AᵀA``, where ``‖A‖`` is at most about ``norm``."""
    negligible = 10 * EPS * norm**2
    value = normal.smallest_eigenvalue(negligible)
    if np.isnan(value):
        raise NotApplicable("the search for the smallest singular value failed")
    if not value > 10 * negligible:
        raise NotApplicable(
            "the linearization is singular to working precision, as when an "
            "eigenvalue is repeated"
        )
    return value**0.5


def normal_operator(model: SchurModel) -> LowerOperator:
    """Return ``JᵀJ`` in double precision, from all the matrices."""
    stack = model.rotated
    return LowerOperator(
        lambda step: stacks.jacobian_adjoint(stack, stacks.jacobian(stack, step)),
        lambda vector: model.precondition(vector, 0.0),
        model.point,
    )

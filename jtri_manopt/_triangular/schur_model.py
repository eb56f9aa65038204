"""The linearization of the triangularization cost at one point."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    cayley_step,
    identity,
    lower_mask,
    single_precision,
    squared_gaps,
    squared_norm,
)
from jtri_manopt._triangular import panels, stacks
from jtri_manopt._triangular.diagonalizer import Diagonalizer
from jtri_manopt._triangular.preconditioner import Preconditioner
from jtri_manopt.optimizers import (
    LARGE_RESIDUAL,
    Linearization,
    RoughModel,
    decrement,
    gauss_newton_steps,
    has_converged,
    slope,
)

# How far, in the eigenbasis, the point may drift before the preconditioner is stale.
_LARGEST_DRIFT = 0.5
# Steps in the eigenbasis: after a short one the next would gain nothing, and a long
# one could leave the basin.
_SHORT_STEP, _LONG_STEP = 0.1, 2.0
# The cost in one angle has the period π/2, so no parabola holds much beyond this.
_LARGEST_ANGLE = 0.5
# Mixtures only stand in for the family, so they get half the digits and few steps.
_STAND_IN_TOLERANCE, _STAND_IN_STEPS = 1e-6, 10


class SchurModel(Linearization):
    """The residuals ``low(Uᴴ M_n U)`` as a function of the step ``x``.

    ``x`` is strictly lower triangular and leads to ``U cayley(x − xᴴ)``. In the
    complex case the phases of the columns, which change no cost, are not moved.

    Parameters
    ----------
    stack : ndarray, shape (d, N, d)
        The normalized family.
    point : ndarray, shape (d, d)
    residual_unit, rounding : float
        See `Linearization`.

    Attributes
    ----------
    rotated : ndarray, shape (d, N, d)
        The stack of the ``Uᴴ M_n U``.
    drift : float
        How far the point is from where `diagonalizer` was computed.
    """

    step_unit = 2**0.5

    def __init__(
        self, stack: Array, point: Array, residual_unit: float, rounding: float
    ) -> None:
        self.point, self.residual_unit, self.rounding = point, residual_unit, rounding
        self._stack = stack
        self.rotated = stacks.rotate(stack, point)
        self.cost = self._lower_energy()
        self.drift = 0.0

    def gradient(self) -> Array:
        return panels.gradient(self.rotated)

    def normal(self, step: Array) -> Array:
        if self.preconditioner.well_conditioned:
            return panels.normal(self._fast_panels, single_precision(step))
        stack = self._inner_stack
        return stacks.jacobian_adjoint(stack, stacks.jacobian(stack, step))

    def hessian(self, step: Array) -> Array:
        return stacks.half_hessian(self.rotated, step, lower_mask(len(step)))

    def precondition(self, vector: Array, damping: float) -> Array:
        return self.preconditioner(vector, damping)

    def move(self, step: Array) -> "SchurModel":
        vars(self).pop("_fast_panels", None)  # The next model needs their memory.
        moved = self.at(cayley_step(self.point, step))
        length = squared_norm(step) ** 0.5
        has_basis = "diagonalizer" in vars(self)  # Quasi-Newton steps build none.
        if has_basis and length <= _SHORT_STEP and self.diagonalizer.separated:
            drift = self.drift + length * self.preconditioner.growth
            if drift < _LARGEST_DRIFT:
                moved.diagonalizer, moved.drift = self.diagonalizer, drift
                moved.preconditioner = self.preconditioner
        return moved

    def at(self, point: Array) -> "SchurModel":
        """Return the linearization of the same family at another point."""
        return type(self)(self._stack, point, self.residual_unit, self.rounding)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """The approximate inverse of `normal`."""
        return Preconditioner(self.diagonalizer)

    @property
    def typical_curvature(self) -> float:
        """A positive number of the size of the diagonal of ``JᵀJ``."""
        return self.preconditioner.typical_curvature

    def is_within(self, margin: float, at_rest: bool = False) -> bool:
        if at_rest:
            # Credit flat directions with the Hessian's term in r, which JᵀJ lacks.
            curvature = (self.cost * self.energy) ** 0.5 / len(self.point)
            return decrement(self, curvature) <= margin
        # As ‖J‖² ≤ 8 ‖T‖², a large gradient decides without a preconditioner.
        least = squared_norm(slope(self)) / (8 * self.energy + noise_floor(self))
        return least <= margin and decrement(self) <= margin

    def shortcuts(self) -> Iterator["SchurModel"]:
        size, count, _ = self.rotated.shape
        return _through_mixtures(self) if count > 4 * size else self._eigenbasis_steps()

    @cached_property
    def diagonalizer(self) -> Diagonalizer:
        """The common eigenbasis, here or at a point close by."""
        return Diagonalizer(self.rotated, noise_floor(self))

    @cached_property
    def energy(self) -> float:
        """The squared norm of the stack."""
        return squared_norm(self._stack)

    def _eigenbasis_steps(self) -> Iterator["SchurModel"]:
        """Remove the error of a start in the common eigenbasis."""
        model, length = self, _LONG_STEP
        while length > _SHORT_STEP:
            step = model.diagonalizer.step(model.rotated)
            if step is None or not (length := squared_norm(step) ** 0.5) < _LONG_STEP:
                return
            yield (model := model.move(step))

    def _rough_model(self) -> RoughModel | None:
        is_large = self.cost > LARGE_RESIDUAL * self.energy
        return _pair_by_pair(self) if is_large else None

    def _lower_energy(self) -> float:
        return panels.lower_energy(self.rotated)

    @cached_property
    def _inner_stack(self) -> Array:
        """The smallest stack that has nearly the same ``JᵀJ``."""
        size, count, _ = self.rotated.shape
        is_redundant = self.diagonalizer.separated and count > 1.5 * size
        return stacks.dominant_mixtures(self.rotated) if is_redundant else self.rotated

    @cached_property
    def _fast_panels(self) -> list[panels.Panel]:
        dtype = single_precision(self.point).dtype
        return list(panels.upper_panels(self._inner_stack, dtype))


class HermitianModel(SchurModel):
    """A `SchurModel` for ``T = Λ + r + rᴴ``.

    The off-diagonal part commutes with itself, so it drops out of the gradient
    exactly. It drops out of ``JᵀJ`` too, to first order in the residual.
    """

    def gradient(self) -> Array:
        pull = stacks.gap_weighted(self.rotated, stacks.diagonals(self.rotated).copy())
        return pull * lower_mask(len(pull))

    def normal(self, step: Array) -> Array:
        diagonalizer = self.diagonalizer
        if diagonalizer.separated and diagonalizer.factors is None:
            return diagonalizer.curvature * step
        return super().normal(step)

    def _eigenbasis_steps(self) -> Iterator[SchurModel]:
        return iter(())  # The first quasi-Newton step is the same.

    def _rough_model(self) -> RoughModel:
        return _pair_by_pair(self)


def _pair_by_pair(model: SchurModel) -> RoughModel:
    """Divide by about half the cost's second derivative in each pair's angle.

    For ``p < q`` it is ``g + b − 2 |T_qp|² − 2 T_qp T_pq``, summed over the matrices.
    ``g`` is the squared gap. ``b`` is the energy that the rotation draws from above the
    diagonal, between p and q, less that of the entries which it replaces. The result
    is kept well above zero, as a step must descend where the cost is concave too.
    """
    stack = model.rotated
    gaps = squared_gaps(stacks.diagonals(stack))
    energies = stacks.energies(stack)
    mirrored = np.einsum("inj,jni->ij", stack, stack).real
    surplus = np.triu(energies - energies.T)
    in_rows, in_columns = surplus.cumsum(axis=1), surplus[::-1].cumsum(axis=0)[::-1]
    between = (in_rows + in_columns - 2 * surplus).T
    exact = gaps + between - 2 * energies - 2 * mirrored
    # The shares are empirical, from lagged covariances. The floor only has to keep a
    # pair without any gap or entry from a division by zero.
    least = 0.3 * (gaps + np.abs(between))
    curvature = np.maximum(exact, least) + 0.1 * energies + EPS * noise_floor(model)
    return RoughModel(lambda vector: vector / curvature, _LARGEST_ANGLE)


def noise_floor(model: Linearization) -> float:
    """Return one row's worth of residual: what noise alone adds to the curvature."""
    return (model.cost + 100 * model.rounding**2) / len(model.point) or 1.0


def _through_mixtures(model: SchurModel) -> Iterator[SchurModel]:
    """Move to the minimum of ``d`` mixtures, if they hold all but the noise."""
    mixtures = stacks.dominant_mixtures(model.rotated)
    if model.energy - squared_norm(mixtures) > 4 * model.cost + 1e-12 * model.energy:
        return
    start = identity(len(mixtures)).astype(model.point.dtype)
    small: Linearization = type(model)(mixtures, start, 1.0, model.rounding)
    steps = islice(gauss_newton_steps(small, _STAND_IN_TOLERANCE**2), _STAND_IN_STEPS)
    while not has_converged(small, _STAND_IN_TOLERANCE) and (step := next(steps, None)):
        small = step.model
    yield (model := model.at(model.point @ small.point))

"""The linearization of the triangularization cost at one point."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    identity,
    reorthonormalize,
    single_precision,
    squared_norm,
)
from jtri_manopt._triangular import panels, stacks
from jtri_manopt._triangular.diagonalizer import Diagonalizer
from jtri_manopt._triangular.preconditioner import Preconditioner
from jtri_manopt.optimizers._linearization import Linearization

# How far, in the eigenbasis, the point may drift before the preconditioner is stale.
_LARGEST_DRIFT = 0.5
# Steps in the eigenbasis: after a short one the next would gain nothing, and a long
# one could leave the basin.
_SHORT_STEP, _LONG_STEP = 0.1, 2.0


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
    """

    step_unit = 2**0.5
    _has_shortcut = True

    def __init__(
        self, stack: Array, point: Array, residual_unit: float, rounding: float
    ) -> None:
        self.point, self.residual_unit, self.rounding = point, residual_unit, rounding
        self._stack = stack
        self.rotated = stacks.rotate(stack, point)
        self.cost = self._lower_energy()
        self._drift = 0.0

    def gradient(self) -> Array:
        return panels.gradient(self.rotated)

    def normal(self, step: Array) -> Array:
        if self.preconditioner.well_conditioned:
            return panels.normal(self._fast_panels, single_precision(step))
        stack = self._inner_stack
        return stacks.jacobian_adjoint(stack, stacks.jacobian(stack, step))

    def hessian(self, step: Array) -> Array:
        return stacks.half_hessian(self.rotated, step)

    def precondition(self, vector: Array, damping: float) -> Array:
        return self.preconditioner(vector, damping)

    def _roughly_precondition(self, vector: Array, damping: float) -> Array:
        is_enough = self.preconditioner.well_conditioned
        return self.precondition(
            single_precision(vector) if is_enough else vector, damping
        )

    def move(self, step: Array) -> "SchurModel":
        vars(self).pop("_fast_panels", None)  # The next model needs their memory.
        moved = self.at(self._retract(step))
        moved._has_shortcut = False
        length = squared_norm(step) ** 0.5
        if length <= _SHORT_STEP and self._diagonalizer.separated:
            drift = self._drift + length * self.preconditioner.growth
            if drift < _LARGEST_DRIFT:
                moved._diagonalizer, moved._drift = self._diagonalizer, drift
                moved.preconditioner = self.preconditioner
        return moved

    def at(self, point: Array) -> "SchurModel":
        """Return the linearization of the same family at another point."""
        return type(self)(self._stack, point, self.residual_unit, self.rounding)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """The approximate inverse of `normal`."""
        return Preconditioner(self._diagonalizer)

    @property
    def typical_curvature(self) -> float:
        """A positive number of the size of the diagonal of ``JᵀJ``."""
        return self.preconditioner.typical_curvature

    def _shortcut(self, minimize: Callable[..., Array]) -> "SchurModel | None":
        size, count, _ = self.rotated.shape
        if not self._has_shortcut:
            return None
        if count > 4 * size:
            return self._through_mixtures(minimize)
        step = self._eigenbasis_step()
        if step is None or not (length := squared_norm(step) ** 0.5) < _LONG_STEP:
            return None
        moved = self.move(step)
        moved._has_shortcut = length > _SHORT_STEP
        return moved

    def _eigenbasis_step(self) -> Array | None:
        return self._diagonalizer.step(self.rotated)

    def _through_mixtures(self, minimize: Callable[..., Array]) -> "SchurModel | None":
        """Move to the minimum of ``d`` mixtures, if they hold all but the noise."""
        mixtures = stacks.dominant_mixtures(self.rotated)
        if self._energy - squared_norm(mixtures) > 4 * self.cost + 1e-12 * self._energy:
            return None
        start = identity(len(mixtures)).astype(self.point.dtype)
        turn = minimize(type(self)(mixtures, start, 1.0, self.rounding))
        moved = self.at(self.point @ turn)
        moved._has_shortcut = False
        return moved

    @cached_property
    def _diagonalizer(self) -> Diagonalizer:
        return Diagonalizer(self.rotated, self._noise_floor)

    @cached_property
    def _energy(self) -> float:
        return squared_norm(self._stack)

    @property
    def _largest_curvature(self) -> float:
        return 8 * self._energy + self._noise_floor

    @property
    def _neglected_curvature(self) -> float:
        return (self.cost * self._energy) ** 0.5 / len(self.point)

    @property
    def _noise_floor(self) -> float:
        """One row's worth of residual: what noise alone adds to the curvature."""
        return (self.cost + 100 * self.rounding**2) / len(self.point) or 1.0

    def _lower_energy(self) -> float:
        return panels.lower_energy(self.rotated)

    def _retract(self, step: Array) -> Array:
        # The Cayley transform is (I − X/2)⁻¹ (I + X/2) = I + (I − X/2)⁻¹ X.
        generator = stacks.skew(step)
        turn = np.linalg.solve(identity(len(step)) - generator / 2, generator)
        point = self.point + self.point @ turn
        # A long step makes the solve less accurate.
        return reorthonormalize(point) if squared_norm(step) > 0.01 else point

    @cached_property
    def _inner_stack(self) -> Array:
        """The smallest stack that has nearly the same ``JᵀJ``."""
        size, count, _ = self.rotated.shape
        is_redundant = self._diagonalizer.separated and count > 1.5 * size
        return stacks.dominant_mixtures(self.rotated) if is_redundant else self.rotated

    @cached_property
    def _fast_panels(self) -> list[panels.Panel]:
        dtype = single_precision(self.point).dtype
        return list(panels.upper_panels(self._inner_stack, dtype))

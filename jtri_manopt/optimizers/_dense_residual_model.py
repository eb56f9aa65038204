"""The linearization of a user's residuals with few parameters: ``J`` is formed."""

from functools import cached_property

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, safe_norm, squared_norm
from jtri_manopt.optimizers._linearization import slope
from jtri_manopt.optimizers._residual_model import ResidualModel, nonzero, pooled

# At a minimum that rounding hides, a Newton step is about √eps of the point. On a
# slope that levels off towards infinity it is of order 1. This is their middle.
_NEGLIGIBLE_STEP = 1e-4


class DenseResidualModel(ResidualModel):
    """A `ResidualModel` whose steps are in the right singular vectors of ``J``."""

    def gradient(self) -> Array:
        left, values, _ = self._decomposition
        return values * (self.residual @ left)

    def normal(self, step: Array) -> Array:
        return self._decomposition[1] ** 2 * step

    def precondition(self, vector: Array, damping: float) -> Array:
        values = self._decomposition[1]
        return vector / (values**2 + damping + (EPS * values.max() or 1.0) ** 2)

    def is_within(self, margin: float, at_rest: bool = False) -> bool:
        # Unrestrained, so that a parameter whose effect has faded still counts.
        norms = self.column_norms
        left, values, _ = np.linalg.svd(self._jacobian / nonzero(norms), False)
        used = values > max(left.shape) * EPS * values.max()
        if squared_norm(self.residual @ left[:, used]) <= margin:
            return True
        return at_rest and (self._step_is_lost() or self._is_curved_minimum(margin))

    def _parameter_changes(self, step: Array) -> Array:
        return self._tangent(step) @ self._basis[0]

    def _from_parameters(self, changes: Array) -> Array:
        return self._basis[0] @ changes

    @property
    def _parameter_sizes(self) -> Array:
        return self._tangents.sizes()[self._basis[1]]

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
        return np.transpose([*map(self._push, self._basis[0].T)])

    @cached_property
    def column_norms(self) -> Array:
        return pooled(safe_norm(self._jacobian, axis=0), self._basis[1])

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array]:
        """The scaled Jacobian's SVD, with the right vectors as flat tangents."""
        left, values, right = np.linalg.svd(self._jacobian / self.units, False)
        return left, values, self._basis[0] / self.units @ right.T

    def _tangent(self, step: Array) -> Array:
        return self._decomposition[2] @ step

    def _coordinates(self, gradient: Array) -> Array:
        return gradient @ self._decomposition[2]

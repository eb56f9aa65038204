"""What a triangularization returns, and the point in whatever a user has found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import Array, graded_orthonormal_factor, safe_norm
from jtri_manopt._base.records import json_ready
from jtri_manopt._base.status import NotApplicable
from jtri_manopt._base.typed import OptimizerResult
from jtri_manopt._triangular import ROUNDING, Family, SchurModel, verdicts
from jtri_manopt.optimizers import Linearization, Result


@dataclass(repr=False, eq=False, kw_only=True)
class SchurResult(Result):
    """A `Result` of joint triangularization.

    Attributes
    ----------
    point : ndarray, shape (d, d)
        ``U``. On ``Stiefel(d, p)`` it has p columns, and so have the arrays below.
    triangular : ndarray, shape (N, d, d)
        ``Uᴴ M_n U``, with its lower part left as it is.
    relative_residual : float
        ``√cost`` over the weighted norm of the matrices without their traces: 0
        for an exact triangularization, 0.2 to 0.7 for no joint structure.
    """

    point: Array
    triangular: Array
    relative_residual: float
    _eigenvalues: Array | None = None

    @property
    def eigenvalues(self) -> Array:
        """The diagonals, (N, d): column ``i`` is one joint eigenvalue.

        For exact input to `joint_schur` they are those of `joint_eig`, which can have
        more correct digits than the diagonals of `triangular`.
        """
        if self._eigenvalues is not None:
            return self._eigenvalues.copy()
        return np.diagonal(self.triangular, axis1=1, axis2=2).copy()

    def to_dict(self) -> dict[str, Any]:
        """Return `Result.to_dict`, with the eigenvalues too."""
        return {"eigenvalues": json_ready(self.eigenvalues)} | super().to_dict()

    def _summary(self) -> tuple[str, dict[str, Any]]:
        title, rows = super()._summary()
        own = {"eigenvalues": self.eigenvalues}
        return title, own | {"relative_residual": self.relative_residual} | rows


def schur_result(
    family: Family, result: Result, model: Linearization, known: Array | None = None
) -> SchurResult:
    """Complete a result that ends at the model; ``known`` are better eigenvalues."""
    if isinstance(model, SchurModel):
        triangular = family.triangular_from(model)
    else:
        triangular = family.triangular(model.point)
    if known is not None:
        # Where only rounding parts the two, the diagonals get those digits too.
        known = known.astype(triangular.dtype)
        diagonals = np.einsum("nii->ni", triangular)
        rounding = safe_norm(ROUNDING * family.matrices, axis=(1, 2))[:, None]
        np.copyto(diagonals, known, where=np.abs(diagonals - known) <= rounding)
    return SchurResult(
        **{name: getattr(result, name) for name in Result.__dataclass_fields__},
        triangular=triangular,
        relative_residual=verdicts.relative_residual(family, model),
        _eigenvalues=known,
    )


def point_of(found: Any) -> Any:
    """Return a result's point, the Q factor of an `EigResult`'s vectors, or a point."""
    if isinstance(found, OptimizerResult):
        return found.point
    if not hasattr(found, "eigenvectors"):
        return found
    if getattr(found, "b_noise_level", None) is not None:
        raise NotApplicable(
            "this result is of a pencil, and the cost and the certificates are of "
            "matrices without b"
        )
    if found.eigenvectors is None:
        raise NotApplicable(
            "this result has no eigenvectors to take a triangularizer from; call "
            "joint_schur on the matrices instead"
        )
    return graded_orthonormal_factor(found.eigenvectors)

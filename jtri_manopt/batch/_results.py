"""What the batch functions return."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import Array
from jtri_manopt._base.records import record_of
from jtri_manopt._base.summary import Summarized


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _Results(Summarized):
    eigenvalues: Array
    converged: Array
    compiled: Array
    failures: dict[tuple[int, ...], str]

    def to_dict(self) -> dict[str, Any]:
        """Return the fields for strict JSON, as does `Result.to_dict`."""
        return record_of(self)

    def _summary(self) -> tuple[str, dict[str, Any]]:
        rows = {f.name: getattr(self, f.name) for f in fields(self)}
        for name in ("converged", "compiled"):
            rows[name] = f"{np.count_nonzero(rows[name])} of {rows[name].size}"
        return type(self).__name__, rows | {"failures": len(self.failures)}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SchurResults(_Results):
    """The results of `batch.joint_schur`. The arrays are complex if any problem is.

    Attributes
    ----------
    point : ndarray, shape (..., d, d)
    eigenvalues : ndarray, shape (..., N, d)
    relative_residual : ndarray, shape (...)
        As in `SchurResult`; NaN for a problem that could not be run.
    converged : ndarray of bool, shape (...)
    compiled : ndarray of bool, shape (...)
        Whether the kernel solved the problem; the others take far longer.
    failures : dict
        Why each problem that did not converge did not, by its index.
    """

    point: Array
    relative_residual: Array


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EigResults(_Results):
    """The results of `batch.joint_eig`.

    Attributes
    ----------
    eigenvalues, standard_errors : ndarray, shape (..., N, d)
    eigenvectors : ndarray, shape (..., d, d)
        As in `EigResult`; NaN where there is no common eigenbasis.
    converged, compiled, failures
        As in `SchurResults`.
    """

    eigenvectors: Array
    standard_errors: Array

    @property
    def has_eigenbasis(self) -> Array:
        """Whether each problem has common eigenvectors that span the space, (...)."""
        return ~np.isnan(self.eigenvectors[..., 0, 0])

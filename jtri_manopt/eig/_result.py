"""What `joint_eig` returns."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from jtri_manopt._base.estimates import estimated, freedom_of
from jtri_manopt._base.linalg import Array, graded_orthonormal_factor
from jtri_manopt._base.reasons import Reason
from jtri_manopt._base.records import record_of
from jtri_manopt._base.status import Status
from jtri_manopt._base.summary import Summarized, brief, verdicts_of
from jtri_manopt._base.typed import Records

# Takes a cluster's indices to columns that span its invariant subspace, if it has one.
Span: TypeAlias = Callable[[Any], Array | None] | None


class Method(enum.Enum):
    """The estimates. Each value is the sentence for `EigResult.method`."""

    EXACT = "Rayleigh quotients of exact data"
    RELATIVE = "Rayleigh quotients, as the noise is relative to each entry"
    REPEATS = "Rayleigh quotients, averaged over each repeat"
    DIAGONALS = "triangular diagonals"
    UNITARY = "least squares, with a unitary basis"
    QUOTIENTS = "Rayleigh quotients, as the noise is not white"
    LEAST_SQUARES = "least squares"
    TWO_SIDED = "two-sided least squares"


@dataclass(frozen=True, repr=False, eq=False)
class Cluster:
    """Joint eigenvalues that are equal to within the noise.

    A repeat is reported only if it stands apart from the other eigenvalues. Under
    noise that takes some thirty standard errors; nearer ones are left distinct.

    Attributes
    ----------
    indices : tuple of int
        Their columns in the result.
    mean : ndarray, shape (N,)
        Far more accurate than its members, if the eigenvalue is defective.
    """

    indices: tuple[int, ...]
    mean: Array
    _span: Callable[[], Array | None] | None = None

    @cached_property
    def basis(self) -> Array | None:
        """An orthonormal basis, (d, m), of their common invariant subspace.

        It exists for a defective eigenvalue too, and is computed on first use. For a
        pencil it is the right deflating subspace. None if the matrices do not commute.
        """
        span = None if self._span is None else self._span()
        return None if span is None else graded_orthonormal_factor(span)

    @property
    def multiplicity(self) -> int:
        """The number of members."""
        return len(self.indices)

    def __repr__(self) -> str:
        return f"Cluster(indices={self.indices}, mean={brief(self.mean)})"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EigResult(Summarized):
    """The result of `joint_eig`.

    Attributes
    ----------
    eigenvalues : ndarray, shape (N, d)
        Column ``i`` is one joint eigenvalue. In a commuting family, the members of
        a cluster are all given its mean. A pencil's may be ``inf``. With ``rank``,
        there are that many columns, here and below.
    eigenvectors : ndarray, shape (d, d), or None
        Unit columns, each with its largest entry positive. None if no common
        eigenbasis exists. A definite pencil then gets the B-orthogonal vectors that
        come closest.
    reason : str
        Why no common eigenbasis exists; otherwise empty.
    noise : float
        The noise's standard deviation on one entry of a matrix of weight 1. NaN if
        it was not given and cannot be estimated: for N = 1 or d = 1. If the levels
        differ, it is their root mean square.
    noise_levels : ndarray, shape (N,)
        The same for each matrix, in its own units.
    backward_errors : ndarray, shape (d,)
        How far the matrices are from having each joint eigenvalue: a bound on
        ``√Σ_n ‖ΔM_n‖² / ‖M_n‖²``, in Frobenius norms.
    clusters : tuple of Cluster
        One for each distinct joint eigenvalue.
    method : str
        Which estimate the eigenvalues are.
    refined : bool
        Whether they were fitted with a full eigenbasis. For exact input, whether
        ``refine`` was set and the eigenbasis is well conditioned.
    relative_residual : float
        That of the triangularization, on the matrices as scaled and weighted. For
        exact input, the root mean square of the backward errors.
    status : Status
    b_noise_level : float or None
        For a pencil, the entry of `noise_levels` that ``B`` would have.
    error_source : str
        Where `standard_errors` come from: "white noise", or the ``resampling`` of
        the replicates.
    certificates : dict
        What each certificate callback returned, by name. Their boxes are in the order
        of the eigenvalues.
    """

    eigenvalues: Array
    eigenvectors: Array | None
    reason: str
    noise: float
    noise_levels: Array
    backward_errors: Array
    method: str
    clusters: tuple[Cluster, ...]
    refined: bool
    relative_residual: float
    status: Status
    b_noise_level: float | None = None
    error_source: str = "white noise"
    certificates: Records = field(default_factory=Records)
    _errors: Callable[[], Array] = field(repr=False)
    _reason: Reason | None = None
    _left: Callable[[EigResult], Array | None] | None = None
    _dropped: int = 0

    @cached_property
    def standard_errors(self) -> Array:
        """The estimated RMS error of each eigenvalue, (N, d); computed on first use.

        Without replicates it is a first-order estimate for independent noise of one
        variance within each matrix, and a cluster's errors include its scatter.
        """
        return self._errors()

    @cached_property
    def left_eigenvectors(self) -> Array | None:
        """The columns ``Y``, (d, d), dual to the eigenvectors ``X``; on first use.

        ``Yᴴ A_n X = diag(λ_n)`` and ``Yᴴ B X = I`` on the finite eigenvalues, with
        ``B = I`` by default. These hold to fewer digits if ``X`` is ill-conditioned,
        and there is a warning under three. None if there is no eigenbasis.
        """
        return self._left(self) if self._left else None

    @property
    def sigma(self) -> float:
        """The noise as the certificates take it: ``noise · d``, a Frobenius norm.

        Unless it was given, it is marked as an estimate, and so are `noise` and
        `noise_levels`. Arithmetic, ``float`` and JSON drop the mark, and an `Enclosure`
        would then call itself rigorous, so give it ``estimated=True``.
        """
        sigma = self.noise * (self.eigenvalues.shape[1] + self._dropped)
        freedom = freedom_of(self.noise)
        return sigma if freedom is None else estimated(sigma, freedom)

    @property
    def has_eigenbasis(self) -> bool:
        """Whether common eigenvectors span the space, to within the noise."""
        return self.eigenvectors is not None and not self.reason

    @property
    def converged(self) -> bool:
        """Whether the iterations converged, to an answer that the noise explains."""
        return self.status is Status.CONVERGED

    def to_dict(self) -> dict[str, Any]:
        """Return the fields for strict JSON, as does `Result.to_dict`.

        They include `standard_errors` and `sigma`. "estimated" says whether that is an
        estimate, for a certificate's argument of the same name.
        """
        record = record_of(self, "standard_errors", "sigma", "converged")
        return record | {"estimated": freedom_of(self.noise) is not None}

    def _summary(self) -> tuple[str, dict[str, Any]]:
        repeats = [c.multiplicity for c in self.clusters if c.multiplicity > 1]
        levels_differ = np.ptp(self.noise_levels) > 0
        rows = {
            "eigenvalues": self.eigenvalues,
            "eigenvectors": self.reason or self.eigenvectors,
            "multiplicities": ", ".join(map(str, repeats)) or "all 1",
            "estimate": self.method,
            "error_source": self.error_source,
            "noise": self.noise,
            "noise_levels": self.noise_levels if levels_differ else None,
            "backward_errors": f"at most {self.backward_errors.max():.2g}",
            "relative_residual": self.relative_residual,
            "status": self.status,
        }
        return "EigResult", rows | verdicts_of(self.certificates)


def clusters_of(labels: Array, eigenvalues: Array, span: Span) -> tuple[Cluster, ...]:
    """Return the clusters of the columns, (N, d), that these labels, (d,), give."""
    groups: dict[int, list[int]] = {}
    for index, label in enumerate(labels.tolist()):
        groups.setdefault(label, []).append(index)
    firsts = eigenvalues.T.copy()
    return tuple(
        Cluster(
            tuple(group),
            _mean(eigenvalues, group) if len(group) > 1 else firsts[group[0]],
            None if span is None else partial(span, group),
        )
        for group in groups.values()
    )


def columns_of(eigenvectors: Array) -> Span:
    """Return the `Span` of a family that has these eigenvectors."""
    return partial(np.take, eigenvectors.copy(), axis=1)


def with_new_means(
    clusters: tuple[Cluster, ...], eigenvalues: Array
) -> tuple[Cluster, ...]:
    """Return the same clusters for other eigenvalues, (N, d), of the same columns."""
    return tuple(replace(c, mean=_mean(eigenvalues, [*c.indices])) for c in clusters)


def _mean(eigenvalues: Array, group: list[int]) -> Array:
    first = eigenvalues[:, group[0]].copy()
    # Equal members may be infinite, and would not survive a division.
    if len(group) == 1 or (eigenvalues[:, group] == first[:, None]).all():
        return first
    return eigenvalues[:, group].mean(axis=1)


def reason_of(result: EigResult) -> Reason | None:
    """Return what `EigResult.reason` words."""
    return result._reason  # noqa: SLF001 (private to users, not to the package)


def labels_of(result: EigResult) -> Array:
    """Invert `clusters_of`."""
    labels = np.empty(result.eigenvalues.shape[1], int)
    for label, cluster in enumerate(result.clusters):
        labels[[*cluster.indices]] = label
    return labels


def in_order(result: EigResult, order: Array) -> EigResult:
    """Return the result with its columns permuted."""
    if (np.diff(order) > 0).all():
        return result
    vectors = result.eigenvectors
    places = np.argsort(order)
    clusters = [
        replace(cluster, indices=tuple(sorted(places[[*cluster.indices]].tolist())))
        for cluster in result.clusters
    ]
    return replace(
        result,
        eigenvalues=result.eigenvalues[:, order],
        eigenvectors=None if vectors is None else vectors[:, order],
        backward_errors=result.backward_errors[order],
        clusters=tuple(sorted(clusters, key=lambda cluster: cluster.indices)),
        _errors=partial(_errors_in_order, result, order),
    )


def _errors_in_order(result: EigResult, order: Array) -> Array:
    return result.standard_errors[:, order]

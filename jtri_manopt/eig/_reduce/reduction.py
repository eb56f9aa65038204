"""What all reductions have in common."""

import abc
from dataclasses import replace
from functools import partial

from jtri_manopt._base.linalg import Array
from jtri_manopt._triangular import Family
from jtri_manopt.eig._fields import pencil_backward_errors, unit_columns
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, Span, clusters_of, columns_of, labels_of


class Reduction(abc.ABC):
    """A simpler request, and the way back from its result. It calls no solver."""

    simpler: Request

    @abc.abstractmethod
    def restore(self, inner: EigResult) -> EigResult:
        """Return the result of the first request, from that of the simpler one."""


def in_given_coordinates(
    given: Family,
    inner: EigResult,
    eigenvalues: Array,
    vectors: Array | None,
    basis: Array,
) -> EigResult:
    """Return an inner result as the pencil's; ``basis`` takes its vectors back."""
    span: Span
    if vectors is None:
        backward_errors = inner.backward_errors
        span = partial(_cluster_basis, inner, basis)
    else:
        vectors = unit_columns(basis @ vectors)
        backward_errors = pencil_backward_errors(given.matrices, eigenvalues, vectors)
        span = columns_of(vectors)
    return replace(
        inner,
        eigenvalues=eigenvalues,
        eigenvectors=vectors,
        backward_errors=backward_errors,
        clusters=clusters_of(labels_of(inner), eigenvalues, span),
    )


def _cluster_basis(inner: EigResult, basis: Array, members: Array) -> Array | None:
    cluster = next(each for each in inner.clusters if members[0] in each.indices)
    return None if cluster.basis is None else basis @ cluster.basis

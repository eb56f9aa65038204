"""LAPACK's residual test on the given matrices, and the remedies for a failure."""

from typing import Any

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import EPS, Array, adjoint
from jtri_manopt._exact.clusters import REACH
from jtri_manopt._exact.form import joint_distances, partners, residuals
from jtri_manopt._exact.lapack import SchurForm, eigenpairs, real_span
from jtri_manopt._exact.slices import Slices

# A joint fit takes O(N d³) for each eigenvalue, so only this many get one, and fewer
# if they are in vain.
_MOST_FITS, _MOST_FAILURES = 64, 8
_FITTING_STEPS = 3
# A vector with this residual has lost half its digits.
HOPELESS = EPS**0.5


class Check:
    """Eigenpairs under test. Only those that fail are ever changed.

    Attributes
    ----------
    values, vectors, labels : ndarray, shapes (N, d), (d, d) and (d,)
    residuals : ndarray, shape (N, d)
    """

    def __init__(
        self,
        slices: Slices,
        values: Array,
        errors: Array,
        labels: Array,
        vectors: Array,
        tolerances: Array,
    ) -> None:
        self._slices, self._tolerances = slices, tolerances
        self._reach = REACH * np.nan_to_num(errors)
        self.values, self.vectors = values.copy(), vectors.copy()
        self.labels = labels.copy()
        self.residuals = residuals(slices, self.values, vectors)

    def mend(self, has_eigenbasis: bool) -> bool:
        """Try the remedies in turn, and return whether every eigenvalue passes then."""
        solved = []
        for n in range(self._slices.count):
            if self._failing():
                solved.append(eigenpairs(self._slices[[n, -1]], may_balance=False)[:2])
                if has_eigenbasis and self._slices.count > 1:
                    self._borrow_vectors(n, *solved[n])
        if has_eigenbasis and self._slices.count > 1:
            failures = 0
            for members in self._failing()[:_MOST_FITS]:
                self._fit_jointly(members)
                failures += (self.residuals[:, members] > HOPELESS).any()
                if failures == _MOST_FAILURES:
                    break
        verdicts = [
            self._test_alone(n, *pairs, has_eigenbasis)
            for n, pairs in enumerate(solved)
            if self._failing()
        ]
        return all(verdicts)

    def _borrow_vectors(self, n: int, own_values: Array, vectors: Array) -> None:
        """Take LAPACK's vectors of one matrix, if they suit the family better."""
        products = self._products(vectors)
        values = products[:-1] / products[-1]
        values[n] = own_values
        if self._excess(values, vectors) < (self.residuals / self._tolerances).max():
            order = partners(self.values, values)
            # A value stays if it is known better, unless its vector is hopeless.
            is_hopeless = self.residuals.max(axis=0) > HOPELESS
            is_near = np.abs(values[:, order] - self.values) <= self._reach
            values = np.where(is_near | is_hopeless, values[:, order], self.values)
            for members in self._failing():
                if len(members) == 1 or is_hopeless[members].any():
                    self._offer(members, values[:, members], vectors[:, order[members]])

    def _fit_jointly(self, members: Array) -> None:
        """Minimize the residuals of one eigenvalue by Gauss-Newton.

        The matrices together can fix it far better than any mixture of them does.
        """
        *_, b = entries = self._slices.entries
        values, vectors = self.values[:, members], self.vectors[:, members]
        for _ in range(_FITTING_STEPS if np.isfinite(values).all() else 0):
            vectors, value = np.linalg.qr(vectors)[0], values[:, :1, None]
            along, lengths = np.linalg.qr(b @ vectors)
            # The value takes up what lies along B x, as far as its error allows.
            sizes = self._tolerances[..., None] * (1 + np.abs(value))
            freedom = self._reach[:, members[:1], None] * np.abs(lengths).max() / sizes
            firmness = 1 / np.hypot(1, freedom)
            rows = (entries[:-1] - value * b) * (self._tolerances.min() / sizes)
            rows = np.vstack(rows - (1 - firmness) * along @ (adjoint(along) @ rows))
            gauge = adjoint(vectors), np.zeros_like(lengths)
            system = np.block([[rows, rows @ vectors], [*gauge]])
            triangle, known = np.hsplit(np.linalg.qr(system, "r")[: len(b)], [len(b)])
            if not triangle.diagonal().all():
                return
            vectors = vectors - scipy_lapack.solve_triangular(
                triangle, known, check_finite=False
            )
            products = self._products(vectors).sum(axis=1, keepdims=True)
            change = products[:-1] / products[-1] - values
            values = values + change * (1 - firmness[:, 0] ** 2)
            if self._excess(values, vectors) <= 1:
                break
        # It must not have run to another eigenvalue.
        if joint_distances(self.values, values[:, :1]).argmin() in members:
            self._offer(members, values, vectors)

    def _test_alone(
        self, n: int, own_values: Array, own_vectors: Array, has_eigenbasis: bool
    ) -> bool:
        """Seek a vector for each of one matrix's values, or else take LAPACK's pair."""
        pair, tolerance = self._slices[[n, -1]], self._tolerances[n, 0]
        schur = SchurForm(pair, own_values, may_have_pairs=False)
        order = partners(self.values[[n]], own_values)
        own_values, own_vectors = own_values[:, order], own_vectors[:, order]
        failing, wrong = self._failing(), []
        for members in failing:
            values = self.values[:, members]
            start = self.vectors[:, members if has_eigenbasis else members[:1]]
            vectors = schur.least_vectors(values[n, 0], start)
            if not np.isfinite(vectors).all():
                vectors = own_vectors[:, members]
            vectors = np.broadcast_to(vectors, (pair.size, len(members)))
            if residuals(pair, values[[n]], vectors).max() <= tolerance:
                self._offer(members, values, vectors)
            else:
                wrong.append(members)
        # A wrong simple value shows that scaling has done harm, perhaps to all.
        if self._slices.count == 1 and 1 in map(len, wrong):
            wrong += [members for members in failing if len(members) == 1]
        for k in set().union(*wrong):
            values = self.values[:, [k]].astype(complex)
            values[n], self.labels[k] = own_values[0, k], k
            self._set([k], values, self.vectors[:, [k]])
            self._offer([k], values, own_vectors[:, [k]])
        # LAPACK's own testers let its residual grow with the size.
        worst = residuals(pair, own_values, own_vectors).max() if wrong else 0
        return worst <= pair.size * tolerance

    def _offer(self, members: Any, values: Array, vectors: Array) -> None:
        """Take better vectors, and their values only if the present ones fail."""
        if self._excess(self.values[:, members], vectors) <= 1:
            values = self.values[:, members]
        present = (self.residuals[:, members] / self._tolerances).max()
        if self._excess(values, vectors) < present:
            self._set(members, values, vectors)

    def _set(self, members: Any, values: Array, vectors: Array) -> None:
        if np.isrealobj(self._slices.entries) and not values.imag.any():
            values, vectors = values.real, real_span(vectors)
        if np.iscomplexobj(values) or np.iscomplexobj(vectors):
            self.values = self.values.astype(complex, copy=False)
            self.vectors = self.vectors.astype(complex, copy=False)
        self.values[:, members], self.vectors[:, members] = values, vectors
        if (values != values[:, :1]).any():
            self.labels[members] = members
        self.residuals[:, members] = residuals(self._slices, values, vectors)

    def _failing(self) -> list[Array]:
        """Return the columns of each eigenvalue that fails, the worst first."""
        excess = (self.residuals / self._tolerances).max(axis=0)
        labels = self.labels[np.argsort(-excess)[: np.count_nonzero(excess > 1)]]
        return [np.flatnonzero(self.labels == label) for label in dict.fromkeys(labels)]

    def _excess(self, values: Array, vectors: Array) -> float:
        return (residuals(self._slices, values, vectors) / self._tolerances).max()

    def _products(self, vectors: Array) -> Array:
        """Return ``(Bx)ᴴ S x``, (N + 1, m), whose ratios are the best values for x."""
        images = self._slices.images(vectors)
        return (images[-1].conj() * images).sum(axis=1)

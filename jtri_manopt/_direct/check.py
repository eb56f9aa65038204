"""LAPACK's residual test on the given matrices, and the remedies for a failure."""

from functools import lru_cache
from typing import Any

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.deadline import is_overdue
from jtri_manopt._base.linalg import EPS, Array, adjoint
from jtri_manopt._direct.clusters import REACH
from jtri_manopt._direct.form import joint_distances, partners, residuals
from jtri_manopt._direct.lapack import Eigenpairs, SchurForm, eigenpairs, real_span
from jtri_manopt._direct.slices import Slices

# A joint fit takes O(N d³) for each eigenvalue, so only this many get one, and fewer
# if they are in vain.
_MOST_FITS = 64
_MOST_FAILURES = 8
_FITTING_STEPS = 3
# Trying one matrix's vectors on all takes O(N d³) too, so only this many lend theirs.
_MOST_LENDERS = 4
# A vector with this residual has lost half its digits.
HOPELESS = EPS**0.5


class Check:
    """Eigenpairs under test. Only those that fail are ever changed.

    A pair's *excess* is its largest residual over the tolerance; up to 1 it passes.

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
        self._slices = slices
        self._tolerances = tolerances
        # How far each value may move and still be the same eigenvalue.
        self._reach = REACH * np.nan_to_num(errors)
        self.values = values.copy()
        self.vectors = vectors.copy()
        self.labels = labels.copy()
        self.residuals = residuals(slices, self.values, vectors)

    def mend(self, *, has_eigenbasis: bool) -> bool:
        """Try the remedies, and return whether every eigenvalue passes then."""
        count = self._slices.count
        own_pairs = lru_cache(_MOST_LENDERS)(self._solve_alone)
        if has_eigenbasis and count > 1:
            # 1. Solve a few matrices alone. The vectors of one may suit all the others.
            for n in range(min(count, _MOST_LENDERS)):
                if self._has_work():
                    self._borrow_vectors(n, own_pairs(n))
            # 2. Fit each failing vector to all the matrices, which is slower.
            self._fit_the_worst()
        # 3. Ask less: that each value has some vector in each matrix where it fails.
        has_passed = True
        for n in range(count):
            if (self.residuals[n] > self._tolerances[n]).any() and not is_overdue():
                has_passed &= self._test_alone(
                    n, own_pairs(n), has_eigenbasis=has_eigenbasis
                )
        return has_passed

    def _solve_alone(self, n: int) -> Eigenpairs:
        return eigenpairs(self._slices.pair(n), may_balance=False)

    def _has_work(self) -> bool:
        return bool(self._failing()) and not is_overdue()

    def _borrow_vectors(self, n: int, own: Eigenpairs) -> None:
        """Take LAPACK's vectors of one matrix, if they suit the family better."""
        products = self._products(own.right)
        values = products[:-1] / products[-1]
        values[n] = own.values
        if not self._excess(values, own.right) < self._excesses().max():
            return
        order = partners(self.values, values)
        # A value stays if it is known better, unless its vector is hopeless.
        is_hopeless = self.residuals.max(axis=0) > HOPELESS
        is_near = np.abs(values[:, order] - self.values) <= self._reach
        values = np.where(is_near | is_hopeless, values[:, order], self.values)
        for members in self._failing():
            if len(members) == 1 or is_hopeless[members].any():
                self._offer(members, values[:, members], own.right[:, order[members]])

    def _fit_the_worst(self) -> None:
        failures = 0
        for members in self._failing()[:_MOST_FITS]:
            self._fit_jointly(members)
            if (self.residuals[:, members] > HOPELESS).any():
                failures += 1
            if failures == _MOST_FAILURES or is_overdue():
                return

    def _fit_jointly(self, members: Array) -> None:
        """Minimize the residuals of one eigenvalue by Gauss-Newton.

        The matrices together can fix it far better than any mixture of them does.
        """
        values = self.values[:, members]
        vectors = self.vectors[:, members]
        steps = _FITTING_STEPS if np.isfinite(values).all() else 0
        for _ in range(steps):
            moved = self._fitting_step(values, vectors, self._reach[:, members[:1]])
            if moved is None:
                return
            values, vectors = moved
            if self._excess(values, vectors) <= 1:
                break
        # It must not have run to another eigenvalue.
        if joint_distances(self.values, values[:, :1]).argmin() in members:
            self._offer(members, values, vectors)

    def _fitting_step(
        self, values: Array, vectors: Array, reach: Array
    ) -> tuple[Array, Array] | None:
        """Return better values, (N, m), and vectors; None if the step is singular."""
        matrices = self._slices.entries[:-1]
        b = self._slices.entries[-1]
        vectors = np.linalg.qr(vectors)[0]
        value = values[:, :1, None]
        sizes = self._tolerances[..., None] * (1 + np.abs(value))
        rows = (matrices - value * b) * (self._tolerances.min() / sizes)

        # The value takes up what lies along B x, as far as its error allows. Its
        # firmness is 1 if it may not move, and 0 if it is free.
        along, lengths = np.linalg.qr(b @ vectors)
        freedom = reach[..., None] * np.abs(lengths).max() / sizes
        firmness = 1 / np.hypot(1, freedom)
        rows = np.vstack(rows - (1 - firmness) * along @ (adjoint(along) @ rows))

        # The last rows keep the step orthogonal to the vectors.
        system = np.block(
            [[rows, rows @ vectors], [adjoint(vectors), np.zeros_like(lengths)]]
        )
        triangle, known = np.hsplit(np.linalg.qr(system, "r")[: len(b)], [len(b)])
        if not triangle.diagonal().all():
            return None
        step = scipy_lapack.solve_triangular(triangle, known, check_finite=False)
        vectors = vectors - step

        products = self._products(vectors).sum(axis=1, keepdims=True)
        change = products[:-1] / products[-1] - values
        return values + change * (1 - firmness[:, 0] ** 2), vectors

    def _test_alone(self, n: int, own: Eigenpairs, *, has_eigenbasis: bool) -> bool:
        """Seek a vector for each of one matrix's values, or else take LAPACK's pair."""
        pair = self._slices.pair(n)
        tolerance = self._tolerances[n, 0]
        schur = SchurForm(pair, own.values, may_have_pairs=False)
        order = partners(self.values[[n]], own.values)
        own_values = own.values[:, order]
        own_vectors = own.right[:, order]

        failing = self._failing(n)
        wrong = []
        for members in failing:
            values = self.values[:, members]
            start = self.vectors[:, members if has_eigenbasis else members[:1]]
            vectors = schur.least_vectors(values[n, 0], start)
            if not np.isfinite(vectors).all():
                vectors = own_vectors[:, members]
            vectors = np.broadcast_to(vectors, (pair.size, len(members)))
            if not residuals(pair, values[[n]], vectors).max() <= tolerance:
                wrong.append(members)
            elif n < _MOST_LENDERS:
                self._offer(members, values, vectors)
        if not wrong:
            return True

        # A wrong simple value shows that scaling has done harm, perhaps to all.
        if self._slices.count == 1 and any(len(members) == 1 for members in wrong):
            wrong += [members for members in failing if len(members) == 1]
        for k in set().union(*wrong):
            values = self.values[:, [k]].astype(complex)
            values[n] = own_values[0, k]
            self.labels[k] = k
            self._set([k], values, self.vectors[:, [k]])
            self._offer([k], values, own_vectors[:, [k]])
        # LAPACK's own testers let its residual grow with the size.
        worst = residuals(pair, own_values, own_vectors).max()
        return bool(worst <= pair.size * tolerance)

    def _offer(self, members: Any, values: Array, vectors: Array) -> None:
        """Take better vectors, and their values only if the present ones fail."""
        if self._excess(self.values[:, members], vectors) <= 1:
            values = self.values[:, members]
        if self._excess(values, vectors) < self._excesses()[members].max():
            self._set(members, values, vectors)

    def _set(self, members: Any, values: Array, vectors: Array) -> None:
        if np.isrealobj(self._slices.entries) and not values.imag.any():
            values = values.real
            vectors = real_span(vectors)
        if np.iscomplexobj(values) or np.iscomplexobj(vectors):
            self.values = self.values.astype(complex, copy=False)
            self.vectors = self.vectors.astype(complex, copy=False)
        self.values[:, members] = values
        self.vectors[:, members] = vectors
        self.residuals[:, members] = residuals(self._slices, values, vectors)
        if (values != values[:, :1]).any():  # They are no longer one eigenvalue.
            self.labels[members] = members

    def _failing(self, n: int | None = None) -> list[Array]:
        """Return the columns of each eigenvalue that fails, the worst first.

        That is in matrix ``n``, or by default in any.
        """
        excesses = (
            self._excesses() if n is None else self.residuals[n] / self._tolerances[n]
        )
        worst = np.argsort(-excesses)[: np.count_nonzero(excesses > 1)]
        labels = dict.fromkeys(self.labels[worst])  # Each once, in this order.
        return [np.flatnonzero(self.labels == label) for label in labels]

    def _excesses(self) -> Array:
        """Return the excess of each present pair, (d,)."""
        return (self.residuals / self._tolerances).max(axis=0)

    def _excess(self, values: Array, vectors: Array) -> float:
        """Return the largest excess of some other pairs."""
        return (residuals(self._slices, values, vectors) / self._tolerances).max()

    def _products(self, vectors: Array) -> Array:
        """Return ``(Bx)ᴴ S x``, (N + 1, m), whose ratios are the best values for x."""
        images = self._slices.images(vectors)
        return (images[-1].conj() * images).sum(axis=1)

"""Cyclic sweeps of Givens rotations on the triangularization cost."""

from collections.abc import Iterator

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, reorthonormalize, squared_norm
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt._triangular.stacks import rotate_pair
from jtri_manopt.optimizers import Descent, Linearization, Step


def _jacobi_steps(model: Linearization, *_: object) -> Iterator[Step]:
    if not isinstance(model, SchurModel):
        raise TypeError(
            "Jacobi rotates all the columns of a JointTriangularization, and this "
            "is no such problem; use 'gauss-newton' or 'trust-regions'"
        )
    return _sweeps(model)


def _sweeps(model: SchurModel) -> Iterator[Step]:
    while True:
        rotation = _sweep(model.rotated.transpose(0, 2, 1).copy())
        trial = model.at(reorthonormalize(model.point @ rotation))
        if not trial.cost < model.cost:
            return
        model = trial
        yield Step(model, squared_norm(rotation - np.eye(len(rotation))) ** 0.5, 1)


class Jacobi(Descent):
    """The classical method: rotate one pair of columns at a time.

    An iteration is one sweep over all pairs. Each rotation is a safeguarded
    Gauss-Newton step in its one angle. The best angle overall could swap two
    eigenvalues, which would lead to another local minimum than the one that the
    other optimizers find. The sweeps are interpreted Python, and converge linearly.

    The options are those of `GaussNewton`.

    See Also
    --------
    GaussNewton : The faster default.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> jt.Jacobi(verbosity=0).run(problem).converged
    True
    """

    _steps = staticmethod(_jacobi_steps)


def _sweep(entries: Array) -> Array:
    """Rotate every pair in a (d, d, N) array in place; return the product, (d, d)."""
    size = len(entries)
    product = np.eye(size, dtype=entries.dtype)
    for first in range(size - 1):
        # Bottom up, because a rotation disturbs the entries above its own.
        for second in range(size - 1, first, -1):
            tangent = _tangent(entries, first, second)
            givens = np.array([[1, -np.conj(tangent)], [tangent, 1]])
            givens = givens / np.sqrt(1 + abs(tangent) ** 2)
            rotate_pair(entries, product, first, second, givens)
    return product


def _tangent(entries: Array, p: int, q: int) -> complex:
    """Return the tangent ``t`` of a rotation of ``p < q`` that lowers the cost.

    With ``c² = 1 / (1 + |t|²)``, the part of the cost that depends on ``t`` is
    ``c² ‖a + t b‖² + c⁴ ‖corner + t gap − t² T_pq‖²``.
    """
    between = slice(p + 1, q)
    a = np.concatenate([entries[between, p], entries[q, between]])
    b = np.concatenate([entries[between, q], -entries[p, between]])
    corner, gap = entries[q, p], entries[q, q] - entries[p, p]
    slope = np.vdot(b, a) + np.vdot(gap, corner)
    curvature = squared_norm(b) + squared_norm(gap)
    if not slope or not curvature:
        return 0.0
    tangent = -slope / max(curvature, 2 * abs(slope))
    before = squared_norm(a) + squared_norm(corner)
    while abs(tangent) > EPS:
        shrink = 1 / (1 + abs(tangent) ** 2)
        moved = corner + tangent * gap - tangent**2 * entries[p, q]
        after = shrink * squared_norm(a + tangent * b) + shrink**2 * squared_norm(moved)
        # Sufficient decrease, up to the rounding in these sums.
        if after <= before * (1 + 8 * EPS) - 0.5 * abs(tangent * slope):
            return tangent
        tangent /= 2
    return 0.0

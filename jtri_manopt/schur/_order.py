"""Put the joint eigenvalues of a solved problem in a chosen order."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    binary_scale,
    matching,
    reorthonormalize,
    squared_norm,
)
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import verdicts
from jtri_manopt._triangular.stacks import diagonals, rotate_pair
from jtri_manopt.solve import Run, Runner


class HasEigenvalues(Protocol):
    """An earlier result."""

    @property
    def eigenvalues(self) -> Array:
        """The joint eigenvalues, (N, d)."""


Order: TypeAlias = Callable[[Array], Any] | HasEigenvalues | ArrayLike

# Solving again moves the eigenvalues a little, which can undo a near tie.
_SORTING_PASSES = 3


def checked_order(order: Order | None, count: int, size: int) -> Any:
    """Return None, a permutation, or a function from eigenvalues to a permutation."""
    if order is None:
        return None
    if callable(order):
        return partial(_sorted_by, order)
    earlier: Any = getattr(order, "eigenvalues", order)
    if np.ndim(earlier) < 2:
        name = "order, unless a key function or earlier eigenvalues,"
        return checks.as_permutation(order, name, size)
    earlier = checks.as_array(earlier, "order")
    if earlier.shape != (count, size):
        raise ValueError(
            f"order has eigenvalues of shape {earlier.shape}, and this family's have "
            f"shape {(count, size)}"
        )
    if np.isnan(earlier).any():
        raise ValueError("order has an eigenvalue that is NaN")
    return partial(_following, earlier)


def permutation_of(order: Any, eigenvalues: Array) -> Array:
    """Return the permutation, (d,), that a checked order makes of these, (N, d)."""
    if callable(order):
        return order(eigenvalues)
    return np.arange(eigenvalues.shape[1]) if order is None else order


def _sorted_by(key: Callable[[Array], Any], eigenvalues: Array) -> Array:
    keys = [key(eigenvalue) for eigenvalue in eigenvalues.T]
    keys = [tuple(k.flat) if isinstance(k, np.ndarray) else k for k in keys]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__))


def _following(earlier: Array, eigenvalues: Array) -> Array:
    """Match each matrix in units of its own size, and then of its own drift."""
    both = np.hstack([earlier, eigenvalues])
    is_finite = np.isfinite(both).all(axis=0)
    both = np.where(is_finite, both, 0)
    both = both / binary_scale(both, axis=1)[:, None]
    both[:, ~is_finite] = 100  # Far beyond the finite ones, which are now below 2.
    wanted, found = np.hsplit(both, 2)
    order = matching(found, wanted)
    # A matrix of mere noise drifts by its whole size, and so loses its say.
    drifts = np.median(np.abs(found[:, order] - wanted), axis=1, keepdims=True)
    drifts = np.maximum(drifts, 1e-3 * drifts.max() + EPS)
    return matching(found / drifts, wanted / drifts)


def reordered(run: Run, runner: Runner, order: Any) -> Run:
    """Return the minimum that has the requested order, or raise ValueError."""
    if not callable(order):
        return run if order is None else _permuted(run, runner, order)
    for _ in range(_SORTING_PASSES):
        eigenvalues = run.family.diagonals(run.model.point)
        eigenvalues *= run.family.scaling.factors[:, None]
        run = _permuted(run, runner, permutation_of(order, eigenvalues))
        if run.result.status is Status.MAX_TIME:
            break
    return run


def _permuted(run: Run, runner: Runner, permutation: Array) -> Run:
    if (np.diff(permutation) > 0).all():
        return run
    rotation = sorting_rotation(run.model.rotated, np.argsort(permutation))
    start = reorthonormalize(run.model.point @ rotation)
    moved = runner.run(run.family, start)
    if moved.result.status is Status.MAX_TIME:  # Its cost says nothing of the order.
        return moved
    family = run.family
    is_too_high = moved.model.cost > _allowed_cost(run)
    if is_too_high and not verdicts.is_exact(family, moved.model):
        before = verdicts.relative_residual(family, run.model)
        after = verdicts.relative_residual(family, moved.model)
        raise _refusal(
            f"the relative residual would rise from {before:.2g} to {after:.2g}"
        )
    wanted = diagonals(run.model.rotated)[:, permutation]
    if not _lines_up(diagonals(moved.model.rotated), wanted, run.family.norm):
        raise _refusal("there is no minimum with that order")
    return moved


def _allowed_cost(run: Run) -> float:
    """Return the most that the same family may cost in another order.

    Each order has a residual of its own, which noise that is not white makes differ.
    """
    family = run.family
    variance = verdicts.residual_variance(family, run.model)
    chance = verdicts.variance_ratio_limit(family.freedom, family.freedom)
    by_noise = max(verdicts.UNEVEN, chance) * variance * family.freedom
    # With few degrees of freedom, chance alone would allow any cost.
    ceiling = max(verdicts.UNEVEN * run.model.cost, (0.05 * family.norm) ** 2)
    return min(by_noise, ceiling)


def _refusal(symptom: str) -> ValueError:
    return ValueError(
        f"this family allows no such order: {symptom}. Matrices that do not commute "
        "have only some orders, and noise can remove one between close eigenvalues"
    )


def sorting_rotation(stack: Array, ranks: Array) -> Array:
    """Return the rotation that sorts the diagonals by rank, through adjacent swaps.

    If a family allows two orders, it allows each one that this passes through.
    """
    entries = stack.transpose(0, 2, 1).copy()
    product = np.eye(len(stack), dtype=stack.dtype)
    for end in range(len(stack) - 1, 0, -1):
        for p in range(end):
            if ranks[p] > ranks[p + 1]:
                givens = _swapping_rotation(entries[p : p + 2, p : p + 2])
                rotate_pair(entries, product, p, p + 1, givens)
                ranks[[p, p + 1]] = ranks[[p + 1, p]]
    return product


def _swapping_rotation(block: Array) -> Array:
    """Return the rotation that swaps the diagonals of triangles, (2, 2, N)."""
    # Its first column is the common eigenvector of the second eigenvalue.
    rows = np.array([block[0, 0] - block[1, 1], block[0, 1]])
    vector = np.linalg.eigh(rows.conj() @ rows.T)[1][:, 0]
    if not rows.any():
        vector = vector[::-1]
    return np.array([vector, [-vector[1].conj(), vector[0].conj()]]).T


def _lines_up(found: Array, wanted: Array, norm: float) -> bool:
    """Test that no other matching of the columns is much closer."""
    closest = squared_norm(found[:, matching(found, wanted)] - wanted)
    # The computed values of a defective eigenvalue scatter, and have no order.
    return squared_norm(found - wanted) <= 10 * closest + (1e-3 * norm) ** 2

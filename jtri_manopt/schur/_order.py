"""Put the joint eigenvalues of a solved problem in a chosen order."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array, matching, reorthonormalize, squared_norm
from jtri_manopt._triangular import verdicts
from jtri_manopt._triangular.stacks import diagonals, rotate_pair
from jtri_manopt.solve import Run, Runner

Order: TypeAlias = Callable[[Array], Any] | ArrayLike

# Solving again moves the eigenvalues a little, which can undo a near tie.
_SORTING_PASSES = 3


def checked_order(order: Order | None, size: int) -> Any:
    """Return None, the key function or the permutation."""
    if order is None or callable(order):
        return order
    return checks.as_permutation(order, "order, unless a key function,", size)


def permutation_of(order: Any, eigenvalues: Array) -> Array:
    """Return the permutation, (d,), that a checked order makes of these, (N, d)."""
    if not callable(order):
        return np.arange(eigenvalues.shape[1]) if order is None else order
    keys = [order(eigenvalue) for eigenvalue in eigenvalues.T]
    keys = [tuple(k.flat) if isinstance(k, np.ndarray) else k for k in keys]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__))


def reordered(run: Run, runner: Runner, order: Any) -> Run:
    """Return the minimum that has the requested order, or raise ValueError."""
    if not callable(order):
        return run if order is None else _permuted(run, runner, order)
    for _ in range(_SORTING_PASSES):
        eigenvalues = run.family.diagonals(run.model.point)
        eigenvalues *= run.family.scaling.factors[:, None]
        run = _permuted(run, runner, permutation_of(order, eigenvalues))
    return run


def _permuted(run: Run, runner: Runner, permutation: Array) -> Run:
    if (np.diff(permutation) > 0).all():
        return run
    rotation = sorting_rotation(run.model.rotated, np.argsort(permutation))
    start = reorthonormalize(run.model.point @ rotation)
    moved = runner.run(run.family, start)
    family = run.family
    # Each order has a residual of its own, which noise that is not white makes differ.
    variance = verdicts.residual_variance(family, run.model)
    chance = verdicts.variance_ratio_limit(family.freedom, family.freedom)
    allowed = max(verdicts.UNEVEN, chance) * variance * family.freedom
    allowed = min(
        allowed, max(verdicts.UNEVEN * run.model.cost, (0.05 * family.norm) ** 2)
    )
    if moved.model.cost > allowed and not verdicts.is_exact(family, moved.model):
        before, after = (
            verdicts.relative_residual(family, each.model) for each in (run, moved)
        )
        raise _refusal(
            f"the relative residual would rise from {before:.2g} to {after:.2g}"
        )
    wanted = diagonals(run.model.rotated)[:, permutation]
    if not _lines_up(diagonals(moved.model.rotated), wanted, run.family.norm):
        raise _refusal("there is no minimum with that order")
    return moved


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
                # The common eigenvector of the second eigenvalue comes first.
                rows = np.array(
                    [entries[p, p] - entries[p + 1, p + 1], entries[p, p + 1]]
                )
                vector = np.linalg.eigh(rows.conj() @ rows.T)[1][:, 0]
                if not rows.any():
                    vector = vector[::-1]
                givens = np.array([vector, [-vector[1].conj(), vector[0].conj()]]).T
                rotate_pair(entries, product, p, p + 1, givens)
                ranks[[p, p + 1]] = ranks[[p + 1, p]]
    return product


def _lines_up(found: Array, wanted: Array, norm: float) -> bool:
    """Test that no other matching of the columns is much closer."""
    closest = squared_norm(found[:, matching(found, wanted)] - wanted)
    # The computed values of a defective eigenvalue scatter, and have no order.
    return squared_norm(found - wanted) <= 10 * closest + (1e-3 * norm) ** 2

"""Turn the solution of an exact family into a triangularization."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    binary_scale,
    graded_orthonormal_factor,
    matching,
    patternless,
)
from jtri_manopt._direct import DirectSolution
from jtri_manopt._triangular import Family, chosen_start, verdicts
from jtri_manopt.schur._order import permutation_of, reordered
from jtri_manopt.solve import Run, Runner

# The Schur bases of this many single matrices are tried, which bounds the time.
_MOST_ALONE = 4
# A complex flag for a real solution must lower the cost by this factor.
_PRICE_OF_COMPLEX = 1e4


def run_from_exact(
    family: Family,
    scaled: Family,
    solution: DirectSolution,
    runner: Runner,
    order: Any,
    output: str,
) -> Run:
    """Return a run that ends at the best flag, and has the solution's eigenvalues."""
    values = solution.eigenvalues
    if np.iscomplexobj(values):
        family = family.over_complex()
    # ``enough`` is a cost that is not worth lowering. With repeats it is larger, as
    # steps, or LAPACK's flag, would spread a multiple eigenvalue again.
    if solution.has_repeats:
        enough = verdicts.explained_cost(family, 0.0)
    else:
        enough = family.commutator_noise.rounding * family.stack.size

    flag, values = _best_flag(family, solution, enough, output)
    if np.iscomplexobj(flag) or family.is_complex:
        family = family.over_complex()
        scaled = scaled.over_complex()
    if order is not None:
        permutation = permutation_of(order, values)
        flag = _in_order(scaled, flag, permutation, runner.internal_solver())
        values = values[:, permutation]

    if _cost(family, flag) <= enough:
        run = runner.accept(family, flag)
    else:
        run = runner.polish(family, flag)
    if run.result.converged:
        run.result.status = solution.status
    return run._replace(eigenvalues=values)


def _best_flag(
    family: Family, solution: DirectSolution, enough: float, output: str
) -> tuple[Array, Array]:
    """Return the solution's flag or a better one, and the eigenvalues in its order."""
    values = solution.eigenvalues
    flag = graded_orthonormal_factor(solution.basis)
    cost = _cost(family, flag)
    if cost <= enough:
        return flag, values
    units = binary_scale(family.matrices, axis=(1, 2))[:, None]
    may_go_complex = solution.has_repeats and output != "real"
    for rival in _schur_bases(family, may_go_complex=may_go_complex):
        rival_cost = _cost(family, rival)
        price = 1 if rival.dtype == flag.dtype else _PRICE_OF_COMPLEX
        if price * rival_cost < cost:
            flag = rival
            cost = rival_cost
            values = values[:, matching(values / units, family.diagonals(flag) / units)]
        if cost <= enough:
            break
    return flag, values


def _in_order(scaled: Family, flag: Array, permutation: Array, solver: Runner) -> Array:
    """Reorder a flag of the given family, by rotations of the scaled one."""
    start = graded_orthonormal_factor(flag / scaled.scaling.balance[:, None])
    run = reordered(solver.accept(scaled, start), solver, permutation)
    return scaled.scaling.given_flag(run.model.point)


def _cost(family: Family, flag: Array) -> float:
    field = family.over_complex() if np.iscomplexobj(flag) else family
    return field.linearize(flag).cost


def _schur_bases(family: Family, *, may_go_complex: bool) -> Iterator[Array]:
    """Yield LAPACK's flags, which need no independent eigenvectors.

    Rounding can make a real multiple eigenvalue complex for LAPACK.
    """
    betas = list(np.eye(min(family.count, _MOST_ALONE), family.count))
    if family.count > 1:
        betas.append(patternless(family.count))
    yield from (chosen_start(family, beta) for beta in betas)
    if may_go_complex and not family.is_complex:
        yield from (chosen_start(family.over_complex(), beta) for beta in betas)

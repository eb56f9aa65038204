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
from jtri_manopt._exact import ExactSolution
from jtri_manopt._triangular import Family, chosen_start, verdicts
from jtri_manopt.schur._order import permutation_of, reordered
from jtri_manopt.solve import Run, Runner

# The Schur bases of this many single matrices are tried, which bounds the time.
_MOST_ALONE = 4


def run_from_exact(
    family: Family,
    scaled: Family,
    solution: ExactSolution,
    runner: Runner,
    order: Any,
    output: str,
) -> Run:
    """Return a run that ends at the best flag, and has the solution's eigenvalues."""
    values, has_repeats = solution.eigenvalues, solution.has_repeats
    family = family.over_complex() if np.iscomplexobj(values) else family
    # Steps, or LAPACK's flag, would spread a multiple eigenvalue again.
    enough = verdicts.explained_cost(family, 0.0)
    if not has_repeats:
        enough = family.commutator_noise.rounding * family.stack.size

    flag = graded_orthonormal_factor(solution.basis)
    cost = _cost(family, flag)
    rivals = _schur_bases(family, may_go_complex=has_repeats and output != "real")
    while cost > enough and (rival := next(rivals, None)) is not None:
        # The complex field must pay for itself.
        price = 1e4 if rival.dtype != flag.dtype else 1
        if price * (rival_cost := _cost(family, rival)) < cost:
            flag, cost = rival, rival_cost
            units = binary_scale(family.matrices, axis=(1, 2))[:, None]
            values = values[:, matching(values / units, family.diagonals(flag) / units)]
    if np.iscomplexobj(flag) or family.is_complex:
        family, scaled = family.over_complex(), scaled.over_complex()

    if order is not None:
        solver, order = runner.internal_solver(), permutation_of(order, values)
        start = graded_orthonormal_factor(flag / scaled.scaling.balance[:, None])
        run = reordered(solver.accept(scaled, start), solver, order)
        flag, values = scaled.scaling.given_flag(run.model.point), values[:, order]
        cost = _cost(family, flag)
    run = (runner.accept if cost <= enough else runner.polish)(family, flag)
    if run.result.converged:
        run.result.status = solution.status
    return run._replace(eigenvalues=values)


def _cost(family: Family, flag: Array) -> float:
    field = family.over_complex() if np.iscomplexobj(flag) else family
    return field.linearize(flag).cost


def _schur_bases(family: Family, may_go_complex: bool) -> Iterator[Array]:
    """Yield LAPACK's flags, which need no independent eigenvectors.

    Rounding can make a real multiple eigenvalue complex for LAPACK.
    """
    betas = [*np.eye(family.count)[:_MOST_ALONE]]
    betas += [patternless(family.count)] * (family.count > 1)
    yield from (chosen_start(family, beta) for beta in betas)
    if may_go_complex and not family.is_complex:
        yield from (chosen_start(family.over_complex(), beta) for beta in betas)

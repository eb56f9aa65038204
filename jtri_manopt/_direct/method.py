"""The direct method: every attempt that it makes, in order, each with its reason.

`solve_directly` tries accounts of the errors in the whole input. Under each account
the input is split into blocks, and `_solve_block` tries ways to solve one block.
An attempt that does not apply, or fails, returns None.
"""

from functools import partial

import numpy as np

from jtri_manopt._base.linalg import EPS, adjoint, binary_scale
from jtri_manopt._base.status import Status
from jtri_manopt._direct.block_solvers import (
    Balance,
    solve_commuting,
    solve_noncommuting,
)
from jtri_manopt._direct.blocks import Blocks, solve_by_blocks
from jtri_manopt._direct.diagnosis import Diagnosis
from jtri_manopt._direct.polish import has_lost_digits, polished
from jtri_manopt._direct.slices import OVERSTATED, Slices
from jtri_manopt._direct.solution import DirectSolution, checked_solution
from jtri_manopt._triangular import EXACT, averaging

# A pair this near the real axis, for the matrix's size, has only three sure digits.
_NEARLY_REAL = 2e3 * EPS
# Entries up to this size can be multiplied in pairs and summed without overflow.
_LARGEST_ENTRY = 2.0**400


def solve_directly(
    diagnosis: Diagnosis, output: str, rng: np.random.Generator
) -> DirectSolution | None:
    """Return the first usable solution, or None if the input needs a fit."""
    # 1. Relative noise, if the commutators show it. A fit would take it for even, and
    #    lose the small eigenvalues.
    if diagnosis.noise.is_relative:
        solution = _under_relative_noise(diagnosis, rng)
        if solution is not None and _is_usable(solution, diagnosis.slices, output):
            return solution

    # 2. As exact input. Each block measures its own noise, and may refuse. A pencil
    #    always gets this attempt, and a noisy one is turned away by a block.
    if not (diagnosis.is_triangularizable or diagnosis.is_pencil):
        return None
    solution = _solve(
        diagnosis.slices,
        rng,
        is_definite=diagnosis.is_definite,
        may_commute=diagnosis.may_commute,
    )
    if solution is None:
        return None

    # 3. Noise in the last digits of one real matrix, if a complex pair hints at it.
    #    One matrix has no commutators that could have shown that noise.
    real_solution = _with_pairs_as_noise(diagnosis, solution, rng)
    if real_solution is not None:
        solution = real_solution
    if not _is_usable(solution, diagnosis.slices, output):
        return None

    # 4. A joint triangularization from that solution, if its eigenvectors are so
    #    ill-conditioned that its Rayleigh quotients have lost digits.
    if has_lost_digits(solution, diagnosis.slices, diagnosis.scaled):
        better = polished(solution, diagnosis.slices, diagnosis.scaled)
        if better is not None:
            return better
    return solution


def _solve_block(
    block: Slices, *, relative: float, rng: np.random.Generator
) -> Blocks | None:
    """Solve a block that no permutation can split; None if it is noisy."""
    balance = Balance.of(block)
    # 1. As commuting matrices, balanced, which keeps the digits of a graded block.
    solved = solve_commuting(block, balance, relative, rng)
    # 2. The same as given, because balancing blows up even noise in small entries.
    if solved is None and not balance.is_uniform:
        solved = solve_commuting(block, Balance.identity(block.size), relative, rng)
    # 3. By Gauss-Newton, as exact matrices can be triangular in one basis and not
    #    commute. There is no such solver for a pencil.
    if solved is None and block.is_standard:
        solved = solve_noncommuting(block, balance, rng)
    return solved


# Overflow and division by zero leave values that the check does not pass.
@np.errstate(all="ignore")
def _solve(
    given: Slices,
    rng: np.random.Generator,
    *,
    is_definite: bool,
    may_commute: bool = True,
    relative: float = 0.0,
) -> DirectSolution | None:
    """Permute, scale, reduce, find the vectors, and check them.

    ``relative`` is the noise that each entry is allowed, as a share of it.
    """
    # Huge slices are scaled down no more than they must be, lest small entries vanish.
    largest = binary_scale(given.entries, axis=(1, 2))
    factors = np.clip(largest, 1, _LARGEST_ENTRY) / largest
    slices = given.times(factors[:, None, None])
    if is_definite:
        slices = Slices((slices.entries + adjoint(slices.entries)) / 2, slices.errors)

    blocks = solve_by_blocks(slices, partial(_solve_block, relative=relative, rng=rng))
    if blocks is None:
        return None
    return checked_solution(
        slices,
        blocks,
        given_units=factors[-1] / factors[:-1, None],
        relative=relative,
        is_definite=is_definite,
        may_commute=may_commute,
    )


def _under_relative_noise(
    diagnosis: Diagnosis, rng: np.random.Generator
) -> DirectSolution | None:
    noise = diagnosis.noise
    solution = _solve(
        diagnosis.slices, rng, is_definite=diagnosis.is_definite, relative=noise.level
    )
    if solution is None:
        return None
    # What looks like noise may be a failure to commute, which must merge no values.
    if diagnosis.is_triangularizable and noise.level > EXACT and solution.has_repeats:
        return None
    errors = np.hypot(solution.errors, noise.even * diagnosis.units)
    return solution._replace(errors=errors)


@np.errstate(all="ignore")
def _with_pairs_as_noise(
    diagnosis: Diagnosis, solution: DirectSolution, rng: np.random.Generator
) -> DirectSolution | None:
    """Return a real solution for one real matrix, if noise explains its complex pairs.

    Noise fills every entry, and splits a repeated eigenvalue by about its own size.
    """
    family = diagnosis.given
    is_one_real_matrix = family.count == 1 and not family.is_complex
    if not (is_one_real_matrix and family.matrices.all()):
        return None
    split = np.abs(solution.eigenvalues.imag).max() / family.scale
    if not 0 < split <= _NEARLY_REAL * family.norm:
        return None

    slices = diagnosis.slices
    noise = OVERSTATED * split * family.size / family.norm * np.abs(slices.entries)
    noise[-1] = 0  # The last slice is the identity.
    noisy = Slices(slices.entries, slices.errors + noise)
    real = _solve(noisy, rng, is_definite=solution.is_definite)
    if real is None or np.iscomplexobj(real.eigenvalues):
        return None
    return real if real.status is Status.CONVERGED else None


def _is_usable(solution: DirectSolution, slices: Slices, output: str) -> bool:
    """Reject a solution that is not real on demand, or that noise may have misled."""
    if output == "real" and np.iscomplexobj(solution.eigenvalues):
        return False
    if solution.relative > EXACT and solution.status is not Status.CONVERGED:
        return False
    if slices.count == 1 or not solution.has_repeats:  # No fit would know better.
        return True
    return _merges_are_bounded(solution, slices)


@np.errstate(all="ignore")
def _merges_are_bounded(solution: DirectSolution, slices: Slices) -> bool:
    """Test that averaging has lost little, whatever the truth is.

    Values that are tiny for their matrices look like a Jordan block in any one of them,
    and only a fit can tell. So a large norm is no excuse here, nor is a noisy ring.
    """
    is_finite = np.isfinite(solution.eigenvalues[0])
    labels = solution.labels[is_finite]
    values = solution.unmerged[:, is_finite] / slices.normalized()[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        magnitude = float(np.linalg.norm(values[:, members].mean(axis=1)))
        if averaging.is_tight(values, members, magnitude):
            continue
        if solution.is_noisy or not averaging.is_ring(values, members):
            return False
    return True

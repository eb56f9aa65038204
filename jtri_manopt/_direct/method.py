"""The direct method: every attempt that it makes, in order, each with its reason.

`solve_directly` tries accounts of the errors in the whole input. Under each account
the input is split into blocks, and `_solve_block` tries ways to solve one block.
An attempt that does not apply, or fails, returns None.
"""

from functools import partial

import numpy as np

from jtri_manopt._base.linalg import EPS, adjoint, binary_scale
from jtri_manopt._base.reasons import commutes
from jtri_manopt._base.status import Status
from jtri_manopt._direct.block_solvers import (
    Balance,
    solve_commuting,
    solve_noncommuting,
)
from jtri_manopt._direct.blocks import Blocks, solve_by_blocks
from jtri_manopt._direct.commutators import entry_noise, has_nilpotent_commutators
from jtri_manopt._direct.diagnosis import Diagnosis
from jtri_manopt._direct.polish import has_lost_digits, polished
from jtri_manopt._direct.slices import OVERSTATED, Slices, entry_errors
from jtri_manopt._direct.solution import DirectSolution, checked_solution
from jtri_manopt._triangular import EXACT, RESOLVED, Family, averaging

# Under more noise than this share of the largest entry, distinct values pass for one.
_SMALL_NOISE = 1e-4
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
    scaled = diagnosis.scaled
    if scaled is not None and has_lost_digits(solution, scaled):
        better = polished(solution, diagnosis.slices, scaled)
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


@np.errstate(all="ignore")
def solve_repeats(
    given: Family, stated_noise: float | None, output: str, rng: np.random.Generator
) -> DirectSolution | None:
    """Make one more attempt for a pencil: small white noise, and a repeated eigenvalue.

    Without a repeat a fit is more accurate, so then there is no solution.
    """
    slices = Slices(given.matrices, entry_errors(given, stated_noise))
    normalized, _ = slices.normalized()
    noise = entry_noise(normalized) if slices.count > 1 else None
    level = normalized.errors.max() if noise is None else noise.even
    if level > _SMALL_NOISE:
        return None
    if noise is not None and has_nilpotent_commutators(normalized):
        return None

    # Each block then finds the white noise, as it is allowed that much.
    solution = _solve(slices, rng, is_definite=False, relative=level)
    if solution is None or not (solution.has_repeats and commutes(solution.reason)):
        return None
    if not _is_usable(solution, slices, output):
        return None
    # Noise hides all small singular values of B, so distinct huge values pass for inf.
    if np.count_nonzero(np.isinf(solution.eigenvalues[0])) > 1:
        return None
    # Few distinct eigenvalues hide noise from the commutators, but not from residuals.
    residual = np.sqrt(np.mean(solution.residuals**2) / given.size)
    shown_level = residual * normalized.norms.mean()
    return solution._replace(errors=solution.errors * max(shown_level / level, 1))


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
    errors = np.hypot(solution.errors, noise.even * diagnosis.units)
    # What looks like noise may be a failure to commute, which must blur no values.
    may_not_commute = diagnosis.is_triangularizable and noise.level > EXACT
    if may_not_commute and not averaging.are_apart(solution.eigenvalues, errors):
        return None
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
    # Only noise makes a merge doubtful. Within rounding, a fit would know no better.
    if not (solution.is_noisy and commutes(solution.reason)):
        return True
    # Beside a Jordan block, values that are not resolved are blocks that were missed.
    if solution.reason is not None:
        firsts = np.unique(solution.labels, return_index=True)[1]
        radii = OVERSTATED * RESOLVED / 2 * solution.errors[:, firsts]
        if not averaging.are_apart(solution.eigenvalues[:, firsts], radii):
            return False
    return _repeats_are_tight(solution, slices)


@np.errstate(all="ignore")
def _repeats_are_tight(solution: DirectSolution, slices: Slices) -> bool:
    """Test that averaging has lost little, whatever the truth is.

    Values that are tiny for their matrices look like a Jordan block in any one of them,
    and only a fit can tell. So a large norm is no excuse here, nor is a ring.
    """
    is_finite = np.isfinite(solution.eigenvalues[0])
    labels = solution.labels[is_finite]
    values = solution.unmerged[:, is_finite] / slices.normalized()[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        magnitude = float(np.linalg.norm(values[:, members].mean(axis=1)))
        if not averaging.is_tight(values, members, magnitude):
            return False
    return True

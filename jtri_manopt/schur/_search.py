"""Find the right field and the right basin for a family of unknown kind.

One run is enough if it leaves a residual that looks like noise. Otherwise the
family may have complex eigenvalues, or the run may have ended in a poor minimum.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from jtri_manopt._base.linalg import (
    Array,
    lower_mask,
    orthonormal_factor,
    phase,
    squared_gaps,
    squared_modulus,
    squared_norm,
)
from jtri_manopt._triangular.deflation import deflation_basis, may_not_commute
from jtri_manopt._triangular.eigenvectors import (
    eigenvalue_conditions,
    triangular_eigenvectors,
)
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.stacks import diagonals
from jtri_manopt._triangular.starts import default_start
from jtri_manopt.solve._runner import Attempt, Runner

# A relative residual above this is suspect however evenly it is spread.
_LARGE_RESIDUAL = 0.05
_RESTARTS = 4


class Search:
    """The runs that `joint_schur` makes on one family.

    Parameters
    ----------
    problem : Family
    runner : Runner
    rng : numpy.random.Generator
    """

    def __init__(
        self, problem: Family, runner: Runner, rng: np.random.Generator
    ) -> None:
        self._problem, self._runner, self._rng = problem, runner, rng

    def run(self, start: Array | None, may_go_complex: bool) -> Attempt:
        """Return the best attempt. A given start is left only for the complex field."""
        may_restart = start is None
        if start is None:
            start = default_start(self._problem.stack, self._rng)
            # A real run on complex eigenvalues is slow, so spare it if we can.
            if (
                may_go_complex
                and self._is_poor_start(start)
                and self._complex is not None
                and _is_surely_not_real(self._complex)
            ):
                return self._complex
        attempt = self._runner.run(self._problem, start)
        if not _is_suspect(attempt):
            return attempt
        if may_restart:
            attempt = self._restarted(attempt)
        if may_go_complex and _is_suspect(attempt) and self._complex is not None:
            if may_restart and _fits_better(self._complex, attempt):
                real_start = _nearest_real_basis(self._complex.result.point)
                attempt = _lower(attempt, self._runner.run(self._problem, real_start))
            if _needs_complex(attempt, self._complex):
                return self._complex
        return attempt

    @cached_property
    def _complex(self) -> Attempt | None:
        """The attempt on the unitary group; None if the pencils give no cause."""
        stack = self._problem.stack
        betas = self._rng.standard_normal((2, stack.shape[1]))
        if not any(np.linalg.eigvals(beta @ stack).imag.any() for beta in betas):
            return None
        problem = self._problem.over_complex()
        attempt = self._runner.run(problem, default_start(problem.stack, self._rng))
        return self._restarted(attempt)

    def _is_poor_start(self, start: Array) -> bool:
        stack = self._problem.stack
        probe = start.T @ (self._rng.standard_normal(stack.shape[1]) @ stack) @ start
        lower = probe * lower_mask(len(probe))
        return squared_norm(lower) > _LARGE_RESIDUAL**2 * squared_norm(probe)

    def _restarted(self, attempt: Attempt) -> Attempt:
        starts = self._other_starts(attempt.family.stack)
        while _is_suspect(attempt) and (start := next(starts, None)) is not None:
            attempt = _lower(attempt, self._runner.run(attempt.family, start))
        return attempt

    def _other_starts(self, stack: Array) -> Iterator[Array]:
        # In a commuting family every order is right, and a restart gains nothing.
        if len(stack) > 2 and may_not_commute(stack, self._rng):
            for _ in range(_RESTARTS):
                if (start := deflation_basis(stack, self._rng)) is None:
                    return
                yield start


def _lower(first: Attempt, second: Attempt) -> Attempt:
    return second if second.model.cost < first.model.cost else first


def _is_suspect(attempt: Attempt) -> bool:
    """Test whether the residual could be more than noise: large, or concentrated."""
    if attempt.is_exact or attempt.result.status in ("callback", "max-time"):
        return False
    rotated = attempt.model.rotated
    size, count = len(rotated), np.count_nonzero(attempt.family.weights)
    if size < 4 or count < 2 or attempt.relative_residual > _LARGE_RESIDUAL:
        return True
    energies = np.einsum("inj,inj->ij", rotated.conj(), rotated).real
    energies = energies[lower_mask(size, bool)]
    spread = chdtri(count - 1, 1e-3 / len(energies)) / (count - 1)
    return energies.max() > min(spread, len(energies) / 4) * energies.mean()


def _fits_better(complex_fit: Attempt, real_fit: Attempt) -> bool:
    """Test whether the costs differ by more than noise and order can explain."""
    count = len(real_fit.family.weights)
    allowance = 4 * count + 5 * (2 * complex_fit.freedom) ** 0.5
    excess = real_fit.model.cost - complex_fit.model.cost
    return not real_fit.is_exact and excess > allowance * complex_fit.variance


def _needs_complex(real_fit: Attempt, complex_fit: Attempt) -> bool:
    """Test whether the complex fit is better, and its imaginary parts are why."""
    imaginary = squared_norm(diagonals(complex_fit.model.rotated).imag)
    excess = real_fit.model.cost - complex_fit.model.cost
    return _fits_better(complex_fit, real_fit) and imaginary > excess / 4


def _is_surely_not_real(attempt: Attempt) -> bool:
    """Test for an imaginary part far beyond what the noise can cause."""
    rotated = attempt.model.rotated
    eigenvalues, variance = diagonals(rotated), attempt.variance
    with np.errstate(over="ignore", invalid="ignore"):
        basis = triangular_eigenvectors(rotated, squared_gaps(eigenvalues) + variance)
        errors = variance * eigenvalue_conditions(basis) ** 2
        imaginary = squared_modulus(eigenvalues.imag).mean(axis=0)
        return attempt.freedom != 1 and bool((imaginary > 1e4 * errors).any())


def _nearest_real_basis(point: Array) -> Array:
    """Undo the columns' phases and drop what remains imaginary."""
    phases = np.sqrt(phase((point * point).sum(axis=0)))
    return orthonormal_factor((point / phases).real)

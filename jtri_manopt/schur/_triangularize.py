"""Triangularize: choose the field and the start, and try again if the fit is poor."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import (
    Array,
    lower_mask,
    orthonormal_factor,
    phase,
    squared_gaps,
    squared_modulus,
    squared_norm,
)
from jtri_manopt._base.status import Status
from jtri_manopt._direct import OVERSTATED, Slices, find_spectrum
from jtri_manopt._triangular import (
    RESOLVED,
    Family,
    default_start,
    equalize,
    stacks,
    triangular_conditions,
    verdicts,
)
from jtri_manopt.solve import Run, Runner


class _Start(NamedTuple):
    """A first basis, (d, d).

    ``has_pairs`` says that the real mixture behind it has complex eigenvalues.
    """

    point: Array
    has_pairs: bool


def triangularize(
    family: Family,
    scaled: Family,
    runner: Runner,
    rng: np.random.Generator,
    output: str,
) -> Run:
    """Return the best run on the scaled family, after a second try if it fits poorly.

    The runner is the user's, and so sees only runs on the family as it was given.
    """

    def attempt(scaled: Family) -> Run:
        solver = runner if scaled.is_unscaled else runner.internal_solver()
        return in_best_field(scaled, solver, rng, may_go_complex=output == "auto")

    def misfit(run: Run) -> float:
        return run.model.cost / run.family.commutator_noise.variance

    first = attempt(scaled)
    # A real basis that the user insists on is the answer, however it fits.
    is_final = output == "real" or _was_cut_short(first)
    if is_final or not verdicts.is_poor_fit(first.family, first.model):
        return first
    # Balancing may have magnified errors, and another start may find another basin.
    return min(first, attempt(equalize(family)), key=misfit)


def in_best_field(
    family: Family, runner: Runner, rng: np.random.Generator, *, may_go_complex: bool
) -> Run:
    """Run from the default start. Stay real if that fits as well, up to the noise."""
    start, has_pairs = _start(family, rng)
    if not (may_go_complex and _may_have_complex_eigenvalues(family)):
        return runner.run(family, start)

    # A real run on complex eigenvalues crawls, so a mixture says which field is first.
    real_runs = []
    if not (has_pairs and _mixture_has_complex_eigenvalues(family, rng)):
        real_runs.append(runner.run(family, start))
        if not _is_unexplained(real_runs[0], has_pairs=has_pairs):
            return real_runs[0]
    complex_run = _complex_run(family, runner, rng)
    if real_runs and not _fits_better(complex_run, real_runs[0]):
        return real_runs[0]
    if _run_has_complex_eigenvalues(complex_run):
        return complex_run
    # The complex run may just have found a better basin, which is real too.
    real_runs.append(runner.run(family, _nearest_real_basis(complex_run.model.point)))
    return _better_field(min(real_runs, key=lambda run: run.model.cost), complex_run)


def from_given_start(
    family: Family,
    start: Array,
    runner: Runner,
    rng: np.random.Generator,
    *,
    may_go_complex: bool,
) -> Run:
    """Return the run from a user's start, unless the eigenvalues are complex."""
    run = runner.run(family, start)
    if (
        may_go_complex
        and _may_have_complex_eigenvalues(family)
        and _is_unexplained(run, has_pairs=True)
        and np.linalg.eigvals(_random_mixture(family, rng)).imag.any()
    ):
        return _better_field(run, _complex_run(family, runner, rng))
    return run


def _start(family: Family, rng: np.random.Generator) -> _Start:
    """Return `default_start`, or a flag that is fit for multiple eigenvalues.

    Noise spreads a Jordan block of size m by its m-th root, and a mixture's basis is
    that far off. So the invariant subspaces are tried wherever a gap is in doubt.
    """
    plain = _Start(*default_start(family, rng))
    noise = family.commutator_noise
    # Under larger noise, distinct eigenvalues would pass for one too often.
    is_small = verdicts.is_small_noise(family, noise.variance)
    if family.size < 2 or not is_small or family.is_hermitian or noise.may_not_commute:
        return plain

    model = family.linearize(plain.point)
    gaps = squared_gaps(stacks.diagonals(model.rotated))[lower_mask(family.size, bool)]
    gap_of_jordan_pair = noise.variance**0.5 * family.norm
    if gaps.min() > max(model.cost, gap_of_jordan_pair):
        return plain

    matrices = family.stack.swapaxes(0, 1)
    errors = np.full(matrices.shape, OVERSTATED * noise.variance**0.5)
    with np.errstate(all="ignore"):
        form = find_spectrum(Slices.standard(matrices, errors), rng)
    has_repeats = len(set(form.labels)) < family.size
    if not has_repeats or form.right.dtype != plain.point.dtype:
        return plain
    flag = orthonormal_factor(form.right)
    point = flag if family.linearize(flag).cost < model.cost else plain.point
    return _Start(point, has_pairs=False)


def _was_cut_short(run: Run) -> bool:
    """Test whether the user's callback or time limit ended the run."""
    return run.result.status in (Status.CALLBACK, Status.MAX_TIME)


def _may_have_complex_eigenvalues(family: Family) -> bool:
    return not (family.is_complex or family.is_hermitian)


def _complex_run(family: Family, runner: Runner, rng: np.random.Generator) -> Run:
    family = family.over_complex()
    return runner.run(family, _start(family, rng).point)


def _is_unexplained(run: Run, *, has_pairs: bool) -> bool:
    """Test for too much residual: overall, or in the one entry that a pair fills."""
    if _was_cut_short(run):
        return False
    variance = run.family.commutator_noise.triangular_variance
    if run.model.cost > verdicts.explained_cost(run.family, variance):
        return True
    return has_pairs and verdicts.stands_out(run.family, run.model)


def _random_mixture(family: Family, rng: np.random.Generator) -> Array:
    beta = rng.standard_normal(family.count)
    return (beta / np.linalg.norm(beta)) @ family.stack


def _mixture_has_complex_eigenvalues(family: Family, rng: np.random.Generator) -> bool:
    real_form = scipy_lapack.schur(_random_mixture(family, rng), check_finite=False)
    triangle, _ = scipy.linalg.rsf2csf(*real_form, check_finite=False)
    return _has_complex_eigenvalues(
        triangle[:, None], family.commutator_noise.triangular_variance
    )


def _run_has_complex_eigenvalues(run: Run) -> bool:
    variance = verdicts.residual_variance(run.family, run.model)
    variance *= verdicts.variance_ratio_limit(1, run.family.freedom)
    return _has_complex_eigenvalues(run.model.rotated, variance)


def _has_complex_eigenvalues(triangles: Array, variance: float) -> bool:
    """Test a triangular stack for imaginary parts that this noise cannot have made."""
    eigenvalues = stacks.diagonals(triangles)
    conditions = triangular_conditions(triangles, squared_gaps(eigenvalues) + variance)
    imaginary_parts = np.sqrt(squared_modulus(eigenvalues.imag).mean(axis=0))
    return bool((imaginary_parts > RESOLVED * variance**0.5 * conditions).any())


def _fits_better(complex_run: Run, real_run: Run) -> bool:
    """Test whether the costs differ by more than noise and order can explain.

    Each order has its own χ² cost, which is given five standard deviations. A pair
    that noise has made complex adds up to four variances for each matrix.
    """
    family = complex_run.family
    allowance = 4 * family.count + 5 * (2 * family.freedom) ** 0.5
    variance = verdicts.residual_variance(family, complex_run.model)
    return real_run.model.cost - complex_run.model.cost > allowance * variance


def _better_field(real_run: Run, complex_run: Run) -> Run:
    """Return the complex run if it fits better, and its imaginary parts are why.

    A pair ``a ± ib`` leaves at most ``b²`` in a real fit, so true pairs account for
    twice the excess. A quarter of it is asked for.
    """
    imaginary = squared_norm(stacks.diagonals(complex_run.model.rotated).imag)
    excess = real_run.model.cost - complex_run.model.cost
    is_needed = _fits_better(complex_run, real_run) and imaginary > excess / 4
    return complex_run if is_needed else real_run


def _nearest_real_basis(point: Array) -> Array:
    """Undo the columns' phases and drop what remains imaginary."""
    phases = np.sqrt(phase((point * point).sum(axis=0)))
    return orthonormal_factor((point / phases).real)

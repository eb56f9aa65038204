"""The way from a scaled family to its eigenvalues: direct if exact, else by a fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array, squared_modulus
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import verdicts
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.scaling import Scaled, equalized, scaled, unscaled
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt._triangular.stacks import diagonals
from jtri_manopt._triangular.starts import exact_start
from jtri_manopt.eig import _basis, _estimates, _noise_levels
from jtri_manopt.eig._clusters import cluster_labels, cluster_means
from jtri_manopt.schur._field_and_start import Search
from jtri_manopt.solve import Run, Runner


class Request(NamedTuple):
    """The options of one call. ``noise`` is the user's level for one entry, or None."""

    refine: bool
    noise: float | None
    has_weights: bool
    may_go_complex: bool


class Solution(NamedTuple):
    """An estimate, with what was decided on the way.

    Attributes
    ----------
    units : Scaled
        The family that was fitted, whose weights make its noise even.
    model : SchurModel
        Its triangularization.
    estimate : Estimate
    labels : ndarray of int, shape (d,)
    variance : float
        The noise on one entry of the stack that the decisions allowed for.
    commutes : bool
        If not, the estimate's vectors are a flag and no eigenvectors.
    reason : str
        Why there is no eigenbasis.
    scatter : ndarray, shape (N, d), or 0
        The variance of the diagonals about their clusters' means.
    widening : ndarray, shape (N, 1), or 1
        The factor on the standard errors for the doubt about each level.
    """

    units: Scaled
    model: SchurModel
    estimate: _estimates.Estimate
    labels: Array
    variance: float
    commutes: bool = True
    reason: str = ""
    scatter: Array | float = 0.0
    widening: Array | float = 1.0


def solutions(
    family: Family, request: Request, rng: np.random.Generator
) -> Iterator[Solution]:
    """Yield solutions, the cheapest first, for as long as the caller rejects them."""
    even = scaled(family)
    if not _states_noise(family, request) and (direct := _direct(even, request, rng)):
        yield direct
    yield _fitted(family, even, request, rng)
    # Another pencil can end in another basin.
    yield _fitted(family, equalized(family) if even.is_balanced else even, request, rng)


def _states_noise(family: Family, request: Request) -> bool:
    """Test whether the user's sigma is more than the rounding of the data."""
    return (request.noise or 0.0) / family.scale > family.noise.rounding**0.5


def _direct(
    even: Scaled, request: Request, rng: np.random.Generator
) -> Solution | None:
    if (start := exact_start(even.family, rng, request.may_go_complex)) is None:
        return None
    family, model = start.family, start.family.linearize(start.point)
    labels, variance = np.arange(family.size), family.noise.variance
    if _basis.is_normal(family, model, variance):
        estimate = _estimates.from_normal(family, model, labels)
    else:
        estimate = _estimates.from_exact_basis(even.family, start, request.refine)
    return Solution(even._replace(family=family), model, estimate, labels, variance)


def _fitted(
    given: Family, even: Scaled, request: Request, rng: np.random.Generator
) -> Solution:
    runner = Runner("gauss-newton", {})
    run = Search(even.family, runner, rng, request.may_go_complex).from_default_start()
    status, levels = run.result.status, None
    is_exact = even.family.noise.is_exact or verdicts.is_exact(run.family, run.model)
    is_stated = _states_noise(given, request) or (
        request.noise is not None and not is_exact
    )
    if is_poor := verdicts.is_poor_fit(run.family, run.model):
        status = Status.POOR_FIT
    if is_stated or (request.has_weights and not is_exact):
        # Noisy data were balanced only if their noise is graded too.
        is_white = is_stated and is_exact
        even, run = _as_weighted_by_user(given, even, run, runner, is_white)
    elif not (is_exact or is_poor or verdicts.is_structureless(run.family, run.model)):
        run, levels = _noise_levels.reweighted(run, runner)
    family, model = run.family, run.model

    variance = verdicts.residual_variance(family, model)
    if is_stated:
        level = (request.noise or 0) / even.stretch / family.scale
        variance = max(level**2, family.noise.rounding)
    elif levels is not None:
        variance = levels.variance
    elif is_poor:
        variance = family.noise.variance
    elif family.noise.is_exact:
        variance = max(variance, family.noise.variance)
    variance = max(variance, 1e-100)
    solution = _estimated(even._replace(family=family), model, variance, request.refine)
    estimate = solution.estimate
    if status is not Status.CONVERGED:
        estimate = estimate._replace(status=status)
    if levels is None:
        return solution._replace(estimate=estimate)
    return solution._replace(
        estimate=estimate._replace(variance=variance),
        widening=levels.widening[:, None],
    )


def _as_weighted_by_user(
    given: Family, even: Scaled, run: Run, runner: Runner, in_given_coordinates: bool
) -> tuple[Scaled, Run]:
    """Go on from the scaled family's minimum to that of the user's noise model."""
    if even.family is given:
        return even, run
    family = given.over_complex() if run.family.is_complex else given
    if in_given_coordinates:
        return unscaled(family), runner.run(family, even.mapped_back(run.model.point))
    balance = even.balance
    family = family.replace(matrices=given.matrices * (balance / balance[:, None]))
    units = Scaled(family, np.ones(family.count), balance)
    return units, runner.run(family, run.model.point)


def _estimated(
    units: Scaled, model: SchurModel, variance: float, refine: bool
) -> Solution:
    """Find the clusters and the eigenvectors, and take the best estimate they allow."""
    family = units.family
    labels = np.arange(family.size)
    if not verdicts.is_structureless(family, model):
        labels = cluster_labels(family, model, variance)
    if reason := _basis.why_not_commuting(family, model, variance):
        estimate = _estimates.from_diagonals(
            family, model, np.arange(family.size), variance
        )
        return Solution(units, model, estimate, labels, variance, False, reason)
    if family.noise.commutator > verdicts.UNEXPLAINED * variance:
        # The noise sits above the diagonal, where the residual does not show it.
        variance = family.noise.commutator
    if _basis.is_normal(family, model, variance):
        estimate = _estimates.from_normal(family, model, labels)
    else:
        vectors, reason = _basis.eigenvectors(family, model, labels, variance)
        estimate = _estimates.from_diagonals(family, model, labels, variance)
        estimate = estimate._replace(vectors=vectors)
        if refine and not reason:
            estimate = _refined(family, model, labels, estimate, variance)
    raw = diagonals(model.rotated)
    scatter = cluster_means(squared_modulus(raw - cluster_means(raw, labels)), labels)
    return Solution(units, model, estimate, labels, variance, True, reason, scatter)


def _refined(
    family: Family,
    model: SchurModel,
    labels: Array,
    rough: _estimates.Estimate,
    variance: float,
) -> _estimates.Estimate:
    vectors = rough.vectors
    if not verdicts.is_exact(family, model) and (
        modal := _estimates.from_modal_noise(family, labels, vectors, variance)
    ):
        return modal
    if np.linalg.cond(vectors) > _estimates.LARGEST_REFINABLE_CONDITION:
        return rough
    fit = _estimates.from_least_squares(family, labels, vectors)
    # White noise leaves one variance in both fits. Other noise misleads this one.
    is_white = not fit.variance > variance or verdicts.could_be_noise(
        family, model, fit.variance, 2 * family.freedom
    )
    return fit if is_white else rough

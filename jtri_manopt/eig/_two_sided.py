"""The least-squares fit ``S_n ≈ Y diag(h_n) X⁻¹`` of a pencil's slices: a CP model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, squared_modulus
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import verdicts
from jtri_manopt.eig._noise_model import FALSELY_UNEVEN
from jtri_manopt.eig._probes import probed_gains
from jtri_manopt.optimizers import GaussNewton, descend
from jtri_manopt.tensor._cp.model import CPModel, full_tensor

# The eigenvalues are then within about a hundredth of a standard error.
_TOLERANCE = 1e-6
_MOST_REWEIGHTINGS = 4
# No slice is taken to be this much cleaner than another: it would be all of JᵀJ.
_WIDEST_RATIO = 100.0


class PencilEstimate(NamedTuple):
    """An estimate for the slices.

    Attributes
    ----------
    homogeneous : ndarray, shape (N + 1, d)
    vectors : ndarray, shape (d, d), or None
    divisor : ndarray, shape (d, d)
        The mixture of the slices whose homogeneous eigenvalues are 1.
    levels : ndarray, shape (N + 1,)
        The noise in each slice.
    errors : callable
        Returns the standard errors of ``h_n − λ_n h_B``, (N, d).
    status : Status, or None if it is not refined
    """

    homogeneous: Array
    vectors: Array | None
    divisor: Array
    levels: Array
    errors: Callable[[], Array]
    status: Status | None = None


def fit_both_sides(
    slices: Array,
    start: PencilEstimate,
    user_levels: Array | None,
    stated: float | None,
) -> PencilEstimate:
    """Refine an estimate that has eigenvectors, and find its noise and its errors.

    ``user_levels``, (N + 1,), are relative ones, unless the noise is ``stated``.
    """
    assert start.vectors is not None
    count, size, _ = slices.shape
    shares = np.ones(count) if user_levels is None else user_levels / user_levels.max()
    homogeneous = start.homogeneous
    sides = [start.divisor @ start.vectors, np.linalg.inv(start.vectors).T]
    slices = slices.astype(np.result_type(slices, homogeneous, *sides))
    optimizer = GaussNewton(verbosity=0, tolerance=_TOLERANCE)
    # With three slices the residual has one direction, and cannot part their levels.
    reweightings = _MOST_REWEIGHTINGS if user_levels is None and count > 3 else 0
    while True:
        weighted = slices / shares[:, None, None]
        factors = [homogeneous / shares[:, None], *sides]
        result, model = descend(optimizer, partial(CPModel, weighted), factors)
        homogeneous, sides = model.point[0] * shares[:, None], model.point[1:]
        if not (reweightings and result.converged):
            break
        energies = squared_modulus(full_tensor(model.point) - weighted).sum(axis=(1, 2))
        freedoms = _freedoms(model.point[0])
        if not (
            np.ptp(shares) or verdicts.are_uneven(energies, freedoms, FALSELY_UNEVEN)
        ):
            break
        shares = shares * np.sqrt(energies / freedoms)
        shares = np.maximum(shares / shares.max(), 1 / _WIDEST_RATIO)
        reweightings -= 1

    freedom = (count - 2) * size * (size - 1)
    level = (model.cost / freedom) ** 0.5 if freedom else np.nan
    if user_levels is not None and stated is not None:
        level = user_levels.max() if stated else 0.0
    levels = np.maximum(level, EPS * np.abs(slices).mean()) * shares
    return start._replace(
        homogeneous=homogeneous,
        vectors=np.linalg.inv(sides[1].T),
        levels=levels,
        errors=partial(_errors, model, levels),
        status=result.status,
    )


def _freedoms(homogeneous: Array) -> Array:
    """Return each slice's degrees of freedom: each entry of a pair costs two."""
    first, second = np.triu_indices(homogeneous.shape[1], 1)
    planes = np.linalg.qr(homogeneous.T[[first, second]].transpose(1, 2, 0))[0]
    return 2 * (1 - squared_modulus(planes).sum(axis=2)).sum(axis=0) + 1e-3


def _errors(model: CPModel, levels: Array) -> Array:
    """Average the responses to noise that is white in the weighted slices."""
    clean, homogeneous = full_tensor(model.point), model.point[0] * levels[:, None]
    eigenvalues = homogeneous[:-1] / homogeneous[-1]

    def pull(noise: Array) -> Array:
        return CPModel(clean - noise, model.point).gradient()

    def response(step: Array) -> Array:
        change = step[: len(levels)] * levels[:, None]
        return change[:-1] - eigenvalues * change[-1]

    return np.sqrt(probed_gains(model, clean.shape, pull, response))

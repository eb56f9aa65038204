"""The least-squares fit ``S_n ≈ Y diag(h_n) X⁻¹`` of a pencil's slices: a CP model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, gaussian, squared_modulus
from jtri_manopt._base.status import Status
from jtri_manopt.eig._noise_levels import are_uneven
from jtri_manopt.optimizers import GaussNewton, descend, solve_normal_equations
from jtri_manopt.tensor._cp.model import CPModel
from jtri_manopt.tensor._products import full_tensor

# The eigenvalues are then within about a hundredth of a standard error.
_TOLERANCE = 1e-6
_REWEIGHTINGS = 5
# No slice is taken to be this much cleaner than another: it would be all of JᵀJ.
_WIDEST_RATIO = 100.0
# These leave an error of 9% in a standard error.
_PROBES = 64


class Fit(NamedTuple):
    """An estimate for the slices.

    Attributes
    ----------
    homogeneous : ndarray, shape (N + 1, d)
    vectors : ndarray, shape (d, d), or None
    levels : ndarray, shape (N + 1,)
        The noise in each slice.
    errors : callable
        Returns the standard errors of ``h_n − λ_n h_B``, (N, d).
    status : Status, or None if it is not refined
    """

    homogeneous: Array
    vectors: Array | None
    levels: Array
    errors: Callable[[], Array]
    status: Status | None = None


def fitted(
    slices: Array,
    divisor: Array,
    start: Fit,
    stated: Array | None,
    noise: float | None,
    is_exact: bool,
) -> Fit:
    """Refine a start unless it is exact, and find its noise and its errors.

    ``stated`` are the user's levels: relative ones, unless ``noise`` is given.
    """
    assert start.vectors is not None
    count, size, _ = slices.shape
    shares = np.ones(count) if stated is None else stated / stated.max()
    factors = [
        start.homogeneous,
        divisor @ start.vectors,
        np.linalg.inv(start.vectors).T,
    ]
    slices = slices.astype(np.result_type(slices, *factors))
    optimizer, status = GaussNewton(verbosity=0, tolerance=_TOLERANCE), None
    for remaining in reversed(range(_REWEIGHTINGS)):
        weighted = slices / shares[:, None, None]
        model = CPModel(weighted, [factors[0] / shares[:, None], *factors[1:]])
        if not is_exact:
            result, model = descend(optimizer, partial(CPModel, weighted), model.point)
            status = result.status
        factors = [model.point[0] * shares[:, None], *model.point[1:]]
        if is_exact or stated is not None or count < 4 or not remaining:
            break
        energies = squared_modulus(full_tensor(model.point) - weighted).sum(axis=(1, 2))
        freedoms = _freedoms(model.point[0])
        if not (np.ptp(shares) or are_uneven(energies, freedoms)):
            break
        shares = shares * np.sqrt(energies / freedoms)
        shares = np.maximum(shares / shares.max(), 1 / _WIDEST_RATIO)
    freedom = (count - 2) * size * (size - 1)
    level = (model.cost / freedom) ** 0.5 if freedom else np.nan
    if stated is not None and noise is not None:
        level = stated.max() * (noise > 0)
    levels = np.maximum(level, EPS * np.abs(slices).mean()) * shares
    errors = partial(_errors, model, levels)
    if is_exact:
        return start._replace(homogeneous=factors[0], levels=levels, errors=errors)
    return Fit(factors[0], np.linalg.inv(factors[2].T), levels, errors, status)


def _freedoms(homogeneous: Array) -> Array:
    """Return each slice's degrees of freedom: each entry of a pair costs two."""
    first, second = np.triu_indices(homogeneous.shape[1], 1)
    planes = np.linalg.qr(homogeneous.T[[first, second]].transpose(1, 2, 0))[0]
    return 2 * (1 - squared_modulus(planes).sum(axis=2)).sum(axis=0) + 1e-3


def _errors(model: CPModel, levels: Array) -> Array:
    """Average the responses to noise that is white in the weighted slices."""
    clean, rng = full_tensor(model.point), np.random.default_rng(0)
    weighted = model.point[0] * levels[:, None]
    ratios, total = weighted[:-1] / weighted[-1], np.zeros(weighted[:-1].shape)
    for _ in range(_PROBES):
        noise = gaussian(rng, clean.shape, clean.dtype.kind == "c")
        pull = CPModel(clean - noise, model.point).gradient()
        step = solve_normal_equations(model, pull, 0.0, 0.01).step
        change = step[: len(levels)] * levels[:, None]
        total += squared_modulus(change[:-1] - ratios * change[-1])
    return np.sqrt(total / _PROBES)

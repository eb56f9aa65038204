"""Choose the mixture ``m_θ = Σ θ_n m_n`` of slices that the others are divided by."""

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, gaussian

_CANDIDATES = 16
_ASCENT_ROUNDS = 3
_ASCENT_STEPS = np.array([0, 0.03, 0.1, 0.3, 1])[:, None]


def well_conditioned_theta(slices: Array, rng: np.random.Generator) -> Array:
    """Return a unit ``θ``, (N,), with a large ``σ_min(m_θ)``, for slices (N, d, d).

    Up to a constant, ``log |det m_θ|`` is ``Σ_i log |θᵀz_i|``. So climbing it from
    the best of a few random mixtures moves away from every column's blind spot.
    """
    shape, is_complex = (_CANDIDATES, len(slices)), slices.dtype.kind == "c"
    theta = _best(slices, gaussian(rng, shape, is_complex))
    for _ in range(_ASCENT_ROUNDS):
        pencil = np.tensordot(theta, slices, 1)
        if is_singular(pencil):
            break
        ascent = np.einsum("nij,ji->n", slices, np.linalg.inv(pencil)).conj()
        theta = _best(slices, theta + _ASCENT_STEPS * ascent / np.linalg.norm(ascent))
    return theta


def is_singular(pencil: Array) -> bool:
    """Test whether a square matrix is singular to working precision."""
    values = np.linalg.svd(pencil, compute_uv=False)
    return not values[-1] > 50 * EPS * values[0]


def divided(slices: Array, pencil: Array) -> Array:
    """Return ``m_n m⁻¹``, (N, d, d)."""
    rows = slices.reshape(-1, len(pencil))
    return np.linalg.solve(pencil.T, rows.T).T.reshape(slices.shape)


def _best(slices: Array, candidates: Array) -> Array:
    candidates = candidates / np.linalg.norm(candidates, axis=1, keepdims=True)
    values = np.linalg.svd(np.tensordot(candidates, slices, 1), compute_uv=False)
    return candidates[values[:, -1].argmax()]

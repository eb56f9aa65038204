"""Lemma D, Theorem F and Lemma G against dense forms, 40 digits and planted truths."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jtri_manopt as jt
from jtri_manopt.certificates import Enclosure, Sharp, _contraction, _proof
from jtri_manopt.certificates._contraction import LARGEST_SIZE, contracted
from jtri_manopt.certificates._proof import Eigenbasis, Rounding, ScaledFamily

U = 2.0**-53
precise = np.vectorize(mpmath.mpmathify, otypes=[object])
fields = st.sampled_from([float, complex])


def norm(array):
    return mpmath.sqrt(sum(abs(entry) ** 2 for entry in np.ravel(array)))


def dense(rotated):
    """Return J and r from their definitions, a unit matrix at a time."""
    size = rotated.shape[1]
    low, upper = np.tri(size, k=-1, dtype=bool), np.triu(rotated)
    units = np.eye(size * size)[low.ravel()].reshape(-1, size, size)
    columns = [(upper @ y - y @ upper)[:, low].ravel() for y in units]
    return np.array(columns).T, rotated[:, low].ravel()


def transcription(matrices, sigma, point, alpha, u):
    """Return Theorem F's α, formula by formula."""
    count, d, _ = matrices.shape
    M, Q, m = precise(matrices), precise(point), d * (d - 1) // 2
    gamma, gamma_m = 4 * (d + 2) * u, 4 * (m + 2) * u
    beta, beta_m = (g + 2 * (count + 2) * u for g in (gamma, gamma_m))

    def spectral(a, steps=5):
        if not steps:
            return norm(a)
        scale = 2 ** mpmath.frexp(norm(a))[1]
        square = spectral(a.conj().T @ a / scale**2, steps - 1)
        return scale * mpmath.sqrt(square + gamma)

    nu = norm(Q.conj().T @ Q - np.eye(d)) + gamma * norm(Q) ** 2
    slip = nu * (2 + nu) + 3 * gamma * norm(Q) * (1 + nu)
    e = [level + slip * norm(a) for a, level in zip(M, sigma, strict=True)]
    kept = [n for n in range(count) if norm(M[n]) > 2 * e[n]]
    T = np.array([Q.conj().T @ M[n] @ Q / e[n] for n in kept])
    C, (J, r) = np.triu(T), dense(T)
    squares = sum(c.conj().T @ c + c @ c.conj().T for c in C)
    mu = mpmath.sqrt(2 * (spectral(squares) + 2 * beta * norm(C) ** 2))

    S, blur = J.conj().T @ J, beta_m * norm(J) ** 2
    shift = min(mpmath.eigh(mpmath.matrix(S), eigvals_only=True)) - blur
    B = S - shift * np.eye(m)
    s = mpmath.sqrt(shift - blur - gamma_m * abs(B.trace()) - 2 * u * norm(B))
    h = norm(list(mpmath.lu_solve(mpmath.matrix(S), mpmath.matrix(J.conj().T @ r))))
    step = h + (beta_m * norm(J) * norm(r) + (blur + gamma_m * norm(S)) * h) / s**2

    a = mpmath.sqrt(2) * (step + mpmath.sqrt(len(kept)) / s)
    for _ in range(20):
        alpha = min(alpha, a / (1 - 2 * norm(r) / s - mu / s * alpha))
    return float(alpha)


def coarse(u):
    """Return a maker of error constants for the unit roundoff ``u``."""

    def make(size, count):
        rounding = Rounding(size, count)
        for name in ("eps", "product", "summed"):
            setattr(rounding, name, getattr(rounding, name) * u / U)
        return rounding

    return make


def rough_instance(dtype):
    """Return a family with uneven noise and one useless matrix, and a rough point."""
    truth = jt.GroundTruth.random(4, 4, 2, dtype=dtype, rng=3)
    family = ScaledFamily(truth.matrices, np.array([1e-3, 2e-3, 4e-3, 50]))
    skew = truth.noise[0] - truth.noise[0].conj().T
    point = truth.triangularizer() @ scipy.linalg.expm(3e-3 * skew)
    return family, point + 1e-4 * truth.noise[1]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("u", [U, 1e-7])
def test_code_is_the_transcribed_proof(dtype, u, monkeypatch):
    family, point = rough_instance(dtype)
    family.rounding = coarse(u)(4, 4)
    monkeypatch.setattr(_contraction, "Rounding", coarse(u))
    with mpmath.workdps(40):
        expected = transcription(family.matrices, family.levels, point, 0.05, u)
    assert 0 < expected < 0.04
    assert expected <= contracted(family, point, 0.05) < expected * (1 + 1e-10)


@pytest.mark.parametrize("alpha", [1e-9, 1.0, np.inf])
def test_a_bound_outside_the_two_roots_is_kept(alpha):
    assert contracted(*rough_instance(float), alpha) == alpha


def test_a_singular_jacobian_keeps_the_bound():
    family = ScaledFamily(np.diag([1.0, 1, 2])[None], np.full(1, 1e-9))
    assert contracted(family, np.eye(3), 1e-3) == 1e-3


def test_a_singular_value_below_rounding_is_not_verified():
    with pytest.raises(np.linalg.LinAlgError, match="may be singular"):
        _contraction._least_squares(np.diag([0, 1e-10, 1])[None], 0.0)


def test_wrong_answers_from_lapack_cannot_break_the_lemma(monkeypatch):
    rotated = _contraction._rotated(*rough_instance(complex))[0]
    jacobian, residual = dense(rotated)
    smallest = scipy.linalg.svdvals(jacobian)[-1]
    step = np.linalg.norm(scipy.linalg.lstsq(jacobian, residual)[0])
    cholesky, lift = np.linalg.cholesky, 0.1 * smallest**2
    monkeypatch.setattr(np.linalg, "eigvalsh", lambda _: [smallest**2 + lift / 2])
    monkeypatch.setattr(np.linalg, "cholesky", lambda a: cholesky(a + lift * np.eye(6)))
    monkeypatch.setattr(np.linalg, "solve", lambda _, b: 0 * b)
    found = _contraction._least_squares(rotated, np.linalg.norm(residual))
    assert found[0] <= smallest
    assert found[1] >= step


@given(st.integers(2, 7), st.integers(1, 4), st.integers(0, 999), fields)
def test_the_verified_numbers_are_safe_and_close(size, count, seed, dtype):
    truth = jt.GroundTruth.random(size, count, 3, dtype=dtype, rng=seed)
    point = truth.triangularizer()
    rotated = point.conj().T @ truth.matrices @ point
    jacobian, residual = dense(rotated)
    smallest, step = _contraction._least_squares(rotated, np.linalg.norm(residual))
    assert 0.99 < smallest / scipy.linalg.svdvals(jacobian)[-1] <= 1
    assert 1 <= step / np.linalg.norm(scipy.linalg.lstsq(jacobian, residual)[0]) < 1.01


@given(st.integers(2, 6), st.integers(1, 4), st.integers(0, 999), fields)
def test_the_displacement_covers_the_true_eigenvectors(size, count, seed, dtype):
    truth = jt.GroundTruth.random(size, count, 20, 1e-7, dtype=dtype, rng=seed)
    vectors = np.linalg.eig(truth.matrices[0])[1]
    basis = Eigenbasis(ScaledFamily(truth.matrices, np.full(count, 1e-7)), vectors)
    parts = _proof.partition(basis, may_merge=False)
    assert parts.margin > 1
    true = np.linalg.solve(vectors, truth.eigenvectors)
    true = true[:, np.abs(true / np.linalg.norm(true, axis=0)).argmax(axis=1)]
    moved = vectors @ (true / true.diagonal() - np.eye(size)) @ np.linalg.inv(vectors)
    tilt = _proof.radii(basis, parts)[1]
    assert np.linalg.norm(moved) <= _proof.displacement(basis, parts.reach, tilt)


@given(st.integers(2, 6), st.integers(0, 999), st.floats(-9, -2), fields)
def test_alpha_holds_with_weights_uneven_noise_and_a_rough_point(
    size, seed, exponent, dtype
):
    rng = np.random.default_rng(seed)
    truth = jt.GroundTruth.random(size, 3, 4, dtype=dtype, rng=seed)
    levels = 10 ** (exponent - rng.uniform(0, 2, 3))
    matrices = truth.clean_matrices + levels[:, None, None] * truth.noise
    problem = jt.JointTriangularization(matrices, rng.uniform(0, 1, 3) * [1, 1, 0])
    skew = rng.choice([0, 30]) * levels[0] * (truth.noise[1] - truth.noise[1].conj().T)
    point = jt.solve(problem).point @ scipy.linalg.expm(skew)
    bound = Enclosure(levels + 1e-13)(problem, point)
    assert truth.distance(point) <= bound.alpha
    assert bound.alpha < np.inf or exponent > -4


@given(st.integers(2, 6), st.integers(0, 999), st.floats(-7, -3), fields)
def test_alpha_is_nearly_attained_by_noise_that_leaves_no_residual(
    size, seed, exponent, dtype
):
    # The stored matrix is triangular, and the true one is turned along J's weakest
    # direction. Only the second-order term then keeps the bound above the truth.
    rng = np.random.default_rng(seed)
    entries = jt.GroundTruth.random(size, 1, dtype=dtype, rng=seed).noise
    stored = np.triu(entries, 1) + np.diag(rng.permutation(size))
    low = np.zeros((size, size), dtype)
    low[np.tril_indices(size, -1)] = np.linalg.svd(dense(stored)[0])[2][-1].conj()
    exact = scipy.linalg.expm(10**exponent * (low - low.conj().T))
    sigma = np.linalg.norm(np.tril(exact.conj().T @ stored @ exact, -1))
    bound = Enclosure(sigma)(jt.JointTriangularization(stored), np.eye(size))
    assert 1 <= bound.alpha / (2**0.5 * 10**exponent) < 1.1


@pytest.mark.parametrize(("size", "is_tight"), [(0, True), (1, False)])
def test_alpha_is_the_first_order_estimate_up_to_the_largest_size(size, is_tight):
    truth = jt.GroundTruth.random(LARGEST_SIZE + size, 4, 30, 1e-6)
    problem = jt.JointTriangularization(truth.matrices)
    result = jt.solve(problem)
    proved, estimate = (c(1e-6)(problem, result).alpha for c in (Enclosure, Sharp))
    assert estimate <= proved < np.inf
    assert (proved < 1.05 * estimate) == is_tight

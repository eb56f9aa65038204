import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jtri_manopt as jt
from benchmarks import certificate_validity as validity
from jtri_manopt import certificates as cert
from jtri_manopt.certificates._proved.rounding import Rounding


def enclose(matrices, sigma, point=None):
    problem = jt.JointTriangularization(matrices)
    return cert.Enclosure(sigma)(problem, jt.solve(problem) if point is None else point)


def test_a_sample_of_the_validity_benchmark():
    outcomes = [validity.measure(case) for case in validity.cases()[::67]]
    for quantity in ("α", "eigenvalues"):
        ratios = np.array([outcome["Enclosure", quantity] for outcome in outcomes])
        assert ratios.min() >= 1
        assert np.isfinite(ratios).mean() > 0.5


@given(
    st.integers(2, 7), st.integers(0, 999), st.sampled_from([2.0**-400, 1, 2.0**400])
)
def test_rounding_is_allowed_for_on_exactly_known_families(size, seed, scale):
    rng = np.random.default_rng(seed)
    lower = np.tril(rng.integers(-1, 2, (size, size)), -1) + np.eye(size)
    vectors = lower @ lower.T  # Unimodular, so all that follows is exact.
    values = (
        np.array([rng.permutation(size), rng.integers(-9, 9, size) + 2**24]) * scale
    )
    matrices = vectors * values[:, None] @ np.rint(np.linalg.inv(vectors))
    bound = enclose(matrices, 0)
    assert (bound.valid, bound.kind) == (True, "rigorous")
    assert validity.box_usage(bound, values) >= 1
    assert bound.radius.max() < 1e-12 * values.max()


@pytest.mark.parametrize("dtype", [float, complex])
def test_radius_is_nearly_attained_by_the_worst_noise(dtype):
    truth, _ = validity.plant(0, 6, 4, 5, 1e-4, "one eigenvalue", dtype)
    assert (
        1 <= validity.box_usage(enclose(truth.matrices, 1e-4), truth.eigenvalues) < 1.01
    )


@given(st.integers(0, 999), st.floats(0.05, 0.6))
def test_boxes_hold_when_noise_is_aimed_at_the_closest_pair(seed, sigma):
    # Here the margin is near 1, so the second-order terms matter.
    rng = np.random.default_rng(seed)
    noise = np.zeros((2, 3, 3))
    noise[:, :2, :2] = rng.normal(size=(2, 2, 2))
    noise /= np.linalg.norm(noise, axis=(1, 2), keepdims=True)
    truth = jt.GroundTruth(np.eye(3), [[0, 1, 9], [1, 0, -9]], noise, sigma)
    bound = enclose(truth.matrices, sigma, np.eye(3))
    assert bound.valid or sigma > 0.1
    if bound.valid:
        assert (np.abs(bound.center - truth.eigenvalues) <= bound.radius).all()


@pytest.mark.parametrize(("sigma", "least"), [(1e-3, 10), (1e-2, 8)])
def test_planted_families_are_certified(sigma, least):
    truths = [jt.GroundTruth.random(20, 5, 5, sigma, rng=seed) for seed in range(10)]
    assert sum(enclose(truth.matrices, sigma).valid for truth in truths) >= least


def test_each_matrix_gets_a_radius_from_its_own_sigma():
    base, levels = jt.GroundTruth.random(6, 3), np.array([1e-9, 1e-3, 1e-9])
    bound = enclose(base.clean_matrices + levels[:, None, None] * base.noise, levels)
    assert validity.box_usage(bound, base.eigenvalues) >= 1
    assert (bound.radius < 10 * levels[:, None]).all()


def test_alpha_covers_a_single_precision_point():
    truth = jt.GroundTruth.random(5, 3, sigma=0)
    point = truth.triangularizer().astype(np.float32)
    assert truth.distance(point) < enclose(truth.matrices, 1e-13, point).alpha < 1e-4


@given(st.integers(1, 30), st.integers(0, 999), st.floats(0, 3))
def test_spectral_norm_bound_is_above_and_near_the_norm(size, seed, shift):
    matrix = np.random.default_rng(seed).normal(size=(size, size)) + 10**shift * np.eye(
        size
    )
    ratio = Rounding(size, 1).spectral_norm(matrix) / np.linalg.norm(matrix, 2)
    assert 1 <= ratio < size ** (1 / 64) + 1e-9


@pytest.mark.parametrize("callback", [cert.Enclosure, cert.Sharp, cert.APosteriori])
@pytest.mark.parametrize(("scale", "sigma"), [(1, 1e200), (1e-200, 1e-3)])
def test_overwhelming_noise_is_declined_without_overflow(callback, scale, sigma):
    problem = jt.JointTriangularization([scale * np.array([[1, 1], [0, 2]])])
    assert not callback(sigma)(problem, np.eye(2)).valid


def test_an_overflowing_radius_is_not_valid():
    assert not enclose([[[1, 30], [0, 2]]] * 2, [1e-6, 1e308], np.eye(2)).valid


def test_a_tiny_matrix_keeps_its_allowance_for_rounding():
    matrix = np.array([[2.0, 1], [1, 3]])
    values, vectors = np.linalg.eigh(matrix)
    problem = jt.JointTriangularization([matrix, 1e-200 * matrix], [0, 1])
    bound = cert.Enclosure(0)(problem, scipy.sparse.csr_array(vectors))
    assert (np.abs(bound.center[1] - 1e-200 * values) <= bound.radius[1]).all()
    assert bound.radius[1].max() < 1e-212

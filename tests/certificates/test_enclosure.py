import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jtri_manopt as jt
from benchmarks import certificate_validity as validity
from benchmarks import cluster_validity
from jtri_manopt import certificates as cert
from jtri_manopt.certificates._proof import Rounding


def enclose(matrices, sigma, point=None):
    problem = jt.JointTriangularization(matrices)
    return cert.Enclosure(sigma)(problem, jt.solve(problem) if point is None else point)


@pytest.mark.slow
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


def test_a_sample_of_the_benchmark_with_clusters():
    outcomes = [cluster_validity.measure(c) for c in cluster_validity.cases()[::23]]
    assert all(issued and holds for issued, holds, _ in outcomes)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", ["repeated", "defective"])
def test_multiplicities_are_proved_and_the_rest_stay_tight(kind, is_complex):
    for seed in range(4):
        case = (seed, kind, (1, 1, 2, 3), 4, 1e-6, "random", is_complex)
        matrices, values = cluster_validity.plant(*case)
        box = cluster_validity.enclose(matrices, 1e-6)
        sizes = np.bincount(box.labels)
        assert (sorted(sizes), box.alpha, box.kind) == (
            [1, 1, 2, 3],
            np.inf,
            "rigorous",
        )
        assert cluster_validity.holds(box, values)
        assert box.radius[:, sizes[box.labels] == 1].max() < 2e-3
        refusal = cert.Enclosure(1e-6)(jt.JointTriangularization(matrices), np.eye(7))
        assert "clusters=True" in refusal.reason


def test_most_eigenvalues_stand_apart_where_one_pair_voids_the_plain_enclosure():
    assert cluster_validity.isolated_share(4) > 0.5


def test_the_option_changes_nothing_for_simple_eigenvalues(problem):
    result = jt.solve(problem)
    plain, other = (cert.Enclosure(1e-3, clusters=c)(problem, result) for c in (0, 1))
    assert plain.to_dict() == other.to_dict()
    assert plain.labels.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("matrix", [np.zeros((3, 3)), np.eye(3), np.eye(3, k=1), [[2]]])
def test_one_cluster_of_all(matrix):
    problem = jt.JointTriangularization(matrix)
    box = cert.Enclosure(0, clusters=True)(problem, np.eye(len(matrix)))
    assert not box.labels.any()
    assert (np.abs(box.center - np.diagonal(matrix)) <= box.radius).all()


@pytest.mark.parametrize("callback", [cert.Enclosure, cert.Sharp, cert.APosteriori])
def test_an_overflowing_centre_is_not_valid(callback):
    problem = jt.JointTriangularization(1.2e308 * np.array([[1, 0.7], [0.7, 1]]))
    assert not callback(0)(problem, np.array([[1, 1], [1, -1]]) / 2**0.5).valid


def test_every_estimate_carries_its_mark(truth, problem):
    result = jt.solve(problem)
    eig = pickle.loads(pickle.dumps(jt.joint_eig(truth.matrices)))
    recorded = cert.Sharp()(problem, result).sigma
    for sigma in (eig.sigma, eig.noise, eig.noise_levels, [eig.sigma] * 4, recorded):
        record = cert.Enclosure(sigma)(problem, result)
        assert (record.kind, record.estimated) == ("numerical", True)
    for sigma in (
        2 * eig.sigma,
        2 * recorded,
        jt.joint_eig(truth.matrices, sigma=1).sigma,
    ):
        assert cert.Enclosure(sigma)(problem, result).kind == "rigorous"


@pytest.mark.parametrize("callback", [cert.Enclosure, cert.Sharp])
def test_an_estimate_from_few_residuals_is_widened(callback):
    held = 0
    for seed in range(100):
        truth = jt.GroundTruth.random(2, 2, sigma=1e-6, rng=seed)
        problem = jt.JointTriangularization(truth.matrices)
        bound = callback(jt.joint_eig(truth.matrices).sigma)(problem, jt.solve(problem))
        held += bound.valid and validity.box_usage(bound, truth.eigenvalues) >= 1
    assert held >= 98

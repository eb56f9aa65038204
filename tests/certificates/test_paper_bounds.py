"""Each of the paper's results against its dense Kronecker form."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from oracles import dense_jacobian, dense_operator

import jtri_manopt as jt
from jtri_manopt import certificates as cert

# The larger size is past the point where the package stops forming matrices.
FAMILIES = pytest.mark.parametrize(
    ("size", "dtype"), [(5, float), (19, float), (4, complex), (14, complex)]
)
WEIGHTS = np.array([1, 4, 0.25, 2])


def solved(size, dtype=float, sigma=1e-5, weights=None):
    truth = jt.GroundTruth.random(size, 4, 5, sigma, dtype=dtype)
    problem = jt.JointTriangularization(truth.matrices, weights)
    return truth, problem, jt.solve(problem, tolerance=0)


def inverse_norm(matrix):
    return 1 / np.linalg.svd(matrix, compute_uv=False)[-1]


@FAMILIES
def test_theorem_1_lemma_2_and_the_eigenvalue_lemma(size, dtype):
    truth, problem, result = solved(size, dtype)
    bound = cert.APriori(truth)(problem, result)
    exact = truth.nearest_triangularizer(result.point)
    operators = map(dense_operator, exact.conj().T @ truth.clean_matrices @ exact)
    normal = sum(t.conj().T @ t for t in operators)
    product = truth.sigma * np.linalg.norm(truth.clean_matrices) * np.sqrt(4)
    explicit = 2 * np.sqrt(size * (size - 1)) * 5**4 / truth.gamma * product
    assert bound.alpha == pytest.approx(
        8**0.5 * inverse_norm(normal) * product, rel=1e-4
    )
    assert bound.alpha_explicit == pytest.approx(explicit)
    assert truth.distance(result.point) < bound.alpha < bound.alpha_explicit
    norms = np.linalg.norm(truth.clean_matrices, axis=(1, 2))
    assert_allclose(bound.radius[:, 0], 2 * bound.alpha * norms + truth.sigma)
    true_values = truth.eigenvalues[:, truth.nearest_order(result.point)]
    assert (np.abs(bound.center - true_values) < bound.radius).all()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_theorem_2_error_falls_as_sigma_squared(dtype, weights):
    sigmas, errors = [1e-2, 1e-3, 1e-4], []
    for sigma in sigmas:
        truth, problem, result = solved(5, dtype, sigma, weights)
        predicted = cert.predicted_perturbation(truth, result, weights)
        assert_allclose(cert.APriori(truth)(problem, result).perturbation, predicted)
        exact = truth.nearest_triangularizer(result.point)
        errors.append(
            np.linalg.norm(exact @ scipy.linalg.expm(predicted) - result.point)
        )
    assert np.polyfit(np.log(sigmas), np.log(errors), 1)[0] == pytest.approx(
        2, abs=0.05
    )


@FAMILIES
def test_theorem_3_with_a_given_pencil(size, dtype):
    truth, problem, result = solved(size, dtype)
    beta = np.array([3.0, -1, 2, 1])
    bound = cert.APosteriori(truth.sigma, beta)(problem, result)
    operator = dense_operator(np.tensordot(beta, result.triangular, 1))
    expected = 2**0.5 * np.linalg.norm(beta) * inverse_norm(operator)
    expected *= result.cost**0.5 + 2 * truth.sigma
    assert bound.alpha == pytest.approx(expected, rel=1e-4)
    assert truth.distance(result.point) < bound.alpha
    norms = np.linalg.norm(truth.matrices, axis=(1, 2))
    assert_allclose(bound.radius[:, -1], 2 * bound.alpha * norms + truth.sigma)


@pytest.mark.parametrize("dtype", [float, complex])
def test_searched_pencil_beats_random_ones_and_can_be_reused(dtype):
    truth, problem, result = solved(8, dtype, weights=WEIGHTS)
    found = cert.APosteriori(truth.sigma)(problem, result)
    betas = [*np.random.default_rng(1).normal(size=(20, 4)), found.beta]
    alphas = [cert.APosteriori(truth.sigma, b)(problem, result).alpha for b in betas]
    assert found.alpha < min(alphas[:-1])
    assert found.alpha == pytest.approx(alphas[-1])


def test_pencil_with_a_repeated_eigenvalue_gives_no_bound():
    truth = jt.GroundTruth(np.eye(3) + np.tri(3), [[1, 1, 2], [0, 3, 1]])
    problem = jt.JointTriangularization(truth.matrices)
    bound = cert.APosteriori(0, beta=[1, 0])(problem, truth.triangularizer())
    assert (bound.valid, bound.alpha) == (False, np.inf)
    assert "another beta" in bound.reason


@pytest.mark.parametrize(("sigma", "qualifies"), [(1e-10, True), (1e-3, False)])
def test_theorem_4(sigma, qualifies):
    truth, problem, _ = solved(5, sigma=sigma)
    beta = np.array([1.0, 1, -1, 1]) / 2
    start = problem.initial_point(beta)
    norm = inverse_norm(
        dense_operator(np.tensordot(beta, problem.triangular(start), 1))
    )
    family = np.linalg.norm(truth.clean_matrices)
    twice_epsilon, a_alpha, a_sigma = truth.gamma / 5**4, 32 * family**2, 32 * family
    result = jt.solve(problem, initial_point=start)
    for verdict in [
        cert.Convergence(truth, beta)(problem, start),
        cert.Convergence(truth)(problem, result),
    ]:
        assert verdict.qualifies is verdict.valid is qualifies
        assert_allclose(
            [verdict.sigma_max, verdict.alpha_init, verdict.alpha_max],
            [
                twice_epsilon / (8**0.5 * norm * a_alpha + a_sigma),
                sigma * 8**0.5 * norm,
                max(twice_epsilon - sigma * a_sigma, 0) / a_alpha,
            ],
            rtol=1e-3,
        )
        assert truth.distance(start) < verdict.alpha


def test_theorem_4_declines_complex_matrices():
    truth, problem, result = solved(3, complex)
    assert (
        "does not apply to complex" in cert.Convergence(truth)(problem, result).reason
    )


@FAMILIES
def test_sharp_bound_at_a_point_that_is_not_stationary(size, dtype):
    truth, problem, _ = solved(size, dtype, weights=WEIGHTS)
    start = problem.initial_point()
    rotated = problem.triangular(start) * np.sqrt(WEIGHTS)[:, None, None]
    jacobian, lower = dense_jacobian(rotated), np.tril(rotated, -1).ravel()
    step = np.linalg.lstsq(jacobian, np.r_[lower.real, lower.imag], rcond=None)[0]
    noise = truth.sigma * WEIGHTS.sum() ** 0.5
    bound = cert.Sharp(truth.sigma)(problem, start)
    expected = 2**0.5 * (np.linalg.norm(step) + noise * inverse_norm(jacobian))
    assert bound.alpha == pytest.approx(expected, rel=1e-4)
    assert truth.distance(start) < bound.alpha


def test_theorem_1_declines_a_point_that_is_not_a_minimum():
    truth, problem, result = solved(5)
    point = result.point @ scipy.linalg.expm(1e-3 * (np.tri(5) - np.tri(5).T))
    assert "not stationary" in cert.APriori(truth)(problem, point).reason


def test_sharp_bound_is_within_20_of_the_truth():
    ratios = []
    for seed in range(9):
        truth = jt.GroundTruth.random(12, 6, 5, rng=seed)
        result = jt.joint_schur(truth.matrices, certificates=[cert.Sharp(truth.sigma)])
        ratios.append(result.certificates["sharp"].alpha / truth.distance(result.point))
    assert min(ratios) > 1
    assert np.median(ratios) < 20


@pytest.mark.parametrize("callback", [cert.APriori, cert.Convergence])
def test_the_truth_must_be_the_problems(callback, problem):
    with pytest.raises(ValueError, match=r"not truth\.matrices"):
        callback(jt.GroundTruth.random(5, 4, rng=9))(problem, np.eye(5))

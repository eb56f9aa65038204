import pickle

import families
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import eigenvalue_error, matched, orthogonality_defect

import jtri_manopt as jt
from benchmarks import applications
from benchmarks.common import matching
from benchmarks.eigenvalues import FREQUENCIES
from jtri_manopt.eig._fit import eigen_model


def rebuilt(result):
    vectors = result.eigenvectors
    return vectors * result.eigenvalues[:, None] @ np.linalg.inv(vectors)


def multiplicities(result):
    return sorted(cluster.multiplicity for cluster in result.clusters)


def test_fit_and_standard_errors_match_a_general_least_squares_solver():
    truth, weights = jt.GroundTruth.random(4, 3, 20, 1e-2), np.array([1, 4, 0.5])
    free = ~np.eye(4, dtype=bool)

    def residuals(parameters):
        step = np.eye(4)
        step[free] = parameters[12:]
        vectors = truth.eigenvectors @ step
        fit = vectors * parameters[:12].reshape(3, 1, 4) @ np.linalg.inv(vectors)
        return ((fit - truth.matrices) * np.sqrt(weights)[:, None, None]).ravel()

    start = np.r_[truth.eigenvalues.ravel(), np.zeros(12)]
    reference = scipy.optimize.least_squares(residuals, start, "3-point", gtol=1e-14)
    variance = 2 * reference.cost / (48 - 24)
    errors = np.sqrt(
        variance * np.linalg.inv(reference.jac.T @ reference.jac).diagonal()
    )
    result = jt.joint_eig(truth.matrices, weights=weights)
    order = matching(result.eigenvalues, truth.eigenvalues)
    assert_allclose(result.eigenvalues[:, order].ravel(), reference.x[:12], atol=1e-7)
    assert_allclose(result.standard_errors[:, order].ravel(), errors[:12], rtol=1e-4)
    assert result.noise == pytest.approx(variance**0.5)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("labels", [[0, 1, 2, 3, 4], [0, 1, 1, 2, 0]])
def test_matrix_free_normal_operator_matches_the_formed_one(dtype, labels, monkeypatch):
    truth = jt.GroundTruth.random(5, 3, dtype=dtype)
    model = eigen_model.EigenModel(truth.matrices, np.array(labels), truth.eigenvectors)
    step = truth.noise[0] * np.not_equal.outer(labels, labels)
    formed = model.normal(step)
    monkeypatch.setattr(eigen_model, "DENSE_SIZE", 0)
    assert_allclose(model.normal(step), formed, atol=1e-11)


@given(st.integers(1, 8), st.integers(1, 5), st.booleans(), st.integers(0, 999))
def test_exact_families_are_reproduced(size, count, is_complex, seed):
    dtype = complex if is_complex else float
    truth = jt.GroundTruth.random(size, count, 10, 0, dtype=dtype, rng=seed)
    result = jt.joint_eig(truth.matrices)
    assert result.converged
    assert_allclose(rebuilt(result), truth.matrices, atol=1e-11)
    assert_allclose(np.linalg.norm(result.eigenvectors, axis=0), 1)


def test_refinement_beats_the_diagonals():
    gains = []
    for seed in range(7):
        truth = jt.GroundTruth.random(10, 10, 100, rng=seed)
        rough, fine = (jt.joint_eig(truth.matrices, refine=r) for r in (False, True))
        assert (rough.refined, fine.refined) == (False, True)
        errors = [
            np.linalg.norm(
                matched(r.eigenvalues, truth.eigenvalues) - truth.eigenvalues
            )
            for r in (rough, fine)
        ]
        gains.append(errors[0] / errors[1])
    assert np.median(gains) > 2


@pytest.mark.parametrize(
    ("size", "family", "refine", "seeds"),
    [
        (6, {}, True, 30),
        (6, {}, False, 10),
        (22, {}, True, 3),
        (40, {}, True, 2),
        (40, {"dtype": complex}, True, 2),
        (20, {"dtype": complex}, False, 3),
        (6, {"dtype": complex}, True, 30),
        (8, {"symmetric": True}, True, 30),
        (8, {"symmetric": True, "dtype": complex}, True, 30),
    ],
)
def test_standard_errors_are_the_rms_errors(size, family, refine, seeds):
    scores = []
    for seed in range(seeds):
        truth = jt.GroundTruth.random(size, 8, 20, rng=seed, **family)
        result = pickle.loads(pickle.dumps(jt.joint_eig(truth.matrices, refine=refine)))
        order = matching(result.eigenvalues, truth.eigenvalues)
        errors = result.eigenvalues[:, order] - truth.eigenvalues
        scores.append(np.abs(errors) / result.standard_errors[:, order])
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("sigma", [0, 1e-3])
def test_hermitian_input_gives_orthonormal_eigenvectors(dtype, sigma):
    base = jt.GroundTruth.random(7, 3, symmetric=True, dtype=dtype)
    values = base.eigenvalues[:, [0, 0, 0, 1, 2, 3, 4]]
    result = jt.joint_eig(
        jt.GroundTruth(base.eigenvectors, values, base.noise, sigma).matrices
    )
    assert orthogonality_defect(result.eigenvectors) < 1e-14
    assert result.eigenvalues.dtype == float
    assert eigenvalue_error(result.eigenvalues, values) < sigma + 1e-13
    assert multiplicities(result) == [1, 1, 1, 1, 3]


@pytest.mark.parametrize("sizes", [[4], [1, 2], [1, 3, 5], [10, 12]], ids=str)
@pytest.mark.parametrize("sigma", [0, 1e-5])
def test_repeated_eigenvalues_form_clusters_and_keep_a_basis(sizes, sigma):
    matrices, expected = families.repeated(sizes, 3, sigma, 0)
    result = jt.joint_eig(matrices)
    assert result.converged
    assert multiplicities(result) == sizes
    assert_allclose(rebuilt(result), matrices, atol=3 * sigma + 1e-12)
    for cluster in result.clusters:
        distances = np.abs(expected.T - cluster.mean).max(axis=1)
        assert np.count_nonzero(distances < 3 * sigma + 1e-12) == cluster.multiplicity


def test_close_eigenvalues_that_the_data_resolve_stay_apart():
    matrices, expected = families.repeated([3, 2], 3, 1e-11, 0, split=1e-8)
    result = jt.joint_eig(matrices)
    assert multiplicities(result) == [1] * 5
    assert eigenvalue_error(result.eigenvalues, expected) < 1e-10


def test_a_chain_of_close_eigenvalues_is_not_taken_for_one():
    values = np.arange(30.0)[None]
    result = jt.joint_eig(np.diag(values[0]), sigma=30 * 0.12)
    assert eigenvalue_error(result.eigenvalues, values) <= 2


@pytest.mark.parametrize(
    ("blocks", "sigma"), [([4], 0), ([1, 2, 3], 0), ([1, 2], 1e-7)]
)
def test_defective_family_has_no_basis_and_accurate_means(blocks, sigma):
    matrices, expected = families.defective(blocks, 3, sigma, 0)
    result = jt.joint_eig(matrices)
    assert (result.has_eigenbasis, result.eigenvectors) == (False, None)
    assert "no common eigenbasis" in repr(result)
    assert "defective" in result.reason
    assert multiplicities(result) == blocks
    assert eigenvalue_error(result.eigenvalues, expected) < 10 * sigma + 1e-12
    assert np.isfinite(result.standard_errors).all()


def test_two_exact_jordan_blocks_stay_two_clusters():
    matrix = np.diag([1.0, 1, 2, 2]) + np.diag([1.0, 0, 1], 1)
    result = jt.joint_eig([matrix, matrix @ matrix])
    assert multiplicities(result) == [2, 2]
    assert "defective" in result.reason


@pytest.mark.parametrize("sigma", [0, 1e-3])
def test_noncommuting_family_has_eigenvalues_and_no_basis(sigma):
    matrices, expected = families.triangularizable(6, 4, sigma, 0)
    result = jt.joint_eig(matrices)
    assert "do not commute" in result.reason
    assert eigenvalue_error(result.eigenvalues, expected) < 3 * sigma + 1e-12


@pytest.mark.parametrize("symmetric", [False, True])
def test_unrelated_matrices_have_no_basis(symmetric):
    matrices = np.random.default_rng(0).normal(size=(4, 6, 6))
    matrices = matrices @ matrices.swapaxes(1, 2) if symmetric else matrices
    assert "no joint structure" in jt.joint_eig(matrices).reason


def test_one_matrix_has_error_bars_only_with_a_given_sigma():
    truth = jt.GroundTruth.random(4, 1, sigma=1e-6)
    assert np.isnan(jt.joint_eig(truth.matrices).standard_errors).all()
    result = jt.joint_eig(truth.matrices, sigma=1e-6)
    conditions = np.linalg.norm(np.linalg.inv(result.eigenvectors), axis=1)
    assert_allclose(result.standard_errors[0], 1e-6 / 4 * conditions, rtol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-100, 0), (1e100, 0), (1, 1e7)])
def test_result_follows_scale_and_shift(truth, scale, shift):
    plain = jt.joint_eig(truth.matrices, order=lambda value: value[0])
    moved = scale * truth.matrices + shift * np.eye(5)
    result = jt.joint_eig(moved, order=lambda value: value[0])
    assert_allclose((result.eigenvalues - shift) / scale, plain.eigenvalues, atol=1e-7)
    assert_allclose(result.standard_errors / scale, plain.standard_errors, rtol=1e-3)


def test_very_ill_conditioned_basis_is_returned_unrefined():
    truth = jt.GroundTruth.random(8, 4, 1e6, 0)
    result = jt.joint_eig(truth.matrices)
    assert (result.has_eigenbasis, result.refined) == (True, False)
    assert eigenvalue_error(result.eigenvalues, truth.eigenvalues) < 1e-8


def test_all_zeros():
    result = jt.joint_eig(np.zeros((2, 3, 3)))
    assert multiplicities(result) == [3]
    assert_allclose(result.eigenvalues, 0)
    assert_allclose(result.standard_errors, 0)


def test_all_roots_of_a_polynomial_system():
    system = applications.katsura(3)
    roots = jt.joint_eig(applications.multiplication_matrices(*system))
    assert multiplicities(roots) == [1] * 8
    assert np.abs(roots.eigenvalues.imag).max() > 0.01
    assert applications.residuals(*system, roots.eigenvalues).max() < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
def test_graded_exact_family_keeps_full_accuracy(dtype):
    truth = jt.GroundTruth.random(8, 3, 3, 0, dtype=dtype)
    grades = np.geomspace(1, 1e5, 8)
    matrices = truth.matrices * grades / grades[:, None]
    result = jt.joint_eig(matrices)
    assert eigenvalue_error(result.eigenvalues, truth.eigenvalues) < 2e-14
    vectors = result.eigenvectors
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1)
    np.testing.assert_allclose(
        matrices @ vectors, vectors * result.eigenvalues[:, None], atol=1e-13
    )


def test_paired_frequencies():
    matrices = applications.esprit_matrices(
        FREQUENCIES, 16, 0.1, np.random.default_rng(0)
    )
    found = np.angle(jt.joint_eig(matrices).eigenvalues) / (2 * np.pi)
    assert eigenvalue_error(found, FREQUENCIES) < 2e-3


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_verdict_on_unrelated_matrices_does_not_wait_for_a_minimum(symmetric):
    matrices = np.random.default_rng(0).normal(size=(3, 60, 60))
    matrices += symmetric * matrices.swapaxes(1, 2)
    eig, schur = jt.joint_eig(matrices), jt.joint_schur(matrices)
    assert "no joint structure" in eig.reason
    assert eig.relative_residual > 1.0001 * schur.relative_residual

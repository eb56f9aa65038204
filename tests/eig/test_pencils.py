import pickle

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import eigenvalue_error

import jtri_manopt as jt
from benchmarks import pencils
from benchmarks.common import matching
from benchmarks.kinds import basis


def slices(values, seed=0):
    rng, size = np.random.default_rng(seed), np.shape(values)[1]
    return basis(rng, size, 5) * np.array(values)[:, None] @ basis(rng, size, 5)


@given(st.integers(1, 8), st.booleans(), st.integers(0, 999))
def test_one_pencil_agrees_with_scipy(size, is_complex, seed):
    draw = np.random.default_rng(seed).normal(size=(2, 2, size, size))
    a, b = draw[0] + 1j * draw[1] if is_complex else draw[0]
    result, expected = jt.joint_eig(a, b=b), scipy.linalg.eigvals(a, b)[None]
    assert eigenvalue_error(result.eigenvalues, expected) < 1e-9 * abs(expected).max()
    assert pencils.residual(a[None], b, result.eigenvalues, result.eigenvectors) < 1e-13


@pytest.mark.parametrize("condition", [1e5, 1e9, 1e12])
def test_two_parameter_problems_with_an_ill_conditioned_b(condition):
    for seed in range(5):
        b, *matrices = pencils.two_parameter(np.random.default_rng(seed), condition)
        assert np.linalg.cond(b) > condition / 10
        result = jt.joint_eig(matrices, b=b)
        assert np.isfinite(result.eigenvalues).all()
        assert (
            pencils.residual(matrices, b, result.eigenvalues, result.eigenvectors)
            < 1e-13
        )
        assert result.backward_errors.max() < 1e-13


@pytest.mark.parametrize("output", ["auto", "complex"])
def test_null_vectors_of_b_have_infinite_eigenvalues(output):
    *matrices, b = slices([[1, 2, 3, 4], [5, -1, 0, 2], [2, 0, 1, 0]])
    result = jt.joint_eig(matrices, b=b, output=output, order=lambda v: v[0].real)
    expected = [[0.5, 3, np.inf, np.inf], [2.5, 0, np.inf, np.inf]]
    assert_allclose(result.eigenvalues, expected, atol=1e-12)
    assert_allclose(b @ result.eigenvectors[:, 2:], 0, atol=1e-12)
    assert np.isfinite(result.standard_errors).tolist() == [[1, 1, 0, 0]] * 2
    assert np.isinf(result.clusters[-1].mean.real).all()


def test_a_jordan_block_at_infinity_and_a_zero_b():
    a, b = np.diag([1.0, 1, 4]), np.diag([0, 0, 2.0]) + np.diag([1, 0], 1)
    left, right = (basis(np.random.default_rng(seed), 3, 3) for seed in (0, 1))
    result = jt.joint_eig(left @ a @ right, b=left @ b @ right)
    assert_allclose(np.sort(result.eigenvalues.real), [[2, np.inf, np.inf]])
    assert np.isinf(jt.joint_eig(a, b=0 * b).eigenvalues).all()


def test_units_and_gradings_do_not_matter():
    values = np.array([[1, 2, 3, 4], [5, -1, 0, 2], [2, 1, 1, 4]])
    grades = np.geomspace(1, 1e12, 4)
    *matrices, b = (
        slices(values) * np.c_[[1e-30, 1, 1e9]][..., None] * grades / np.c_[grades]
    )
    found = jt.joint_eig(matrices, b=b).eigenvalues / np.c_[[1e-39, 1e-9]]
    assert eigenvalue_error(found, values[:2] / values[2]) < 1e-12


def test_repeated_eigenvalues_under_noise():
    noise = 1e-6 * np.random.default_rng(0).normal(size=(3, 3, 3))
    *matrices, b = slices([[1, 2, 3], [2, 4, 0], [1, 2, 1]]) + noise
    result = jt.joint_eig(matrices, b=b)
    assert sorted(cluster.multiplicity for cluster in result.clusters) == [1, 2]
    assert eigenvalue_error(result.eigenvalues, [[1, 1, 3], [2, 2, 0]]) < 1e-5
    assert 1e-8 < result.standard_errors.max() < 1e-5


@pytest.mark.parametrize(
    ("count", "b_share", "options"),
    [(2, 1, {}), (5, 1, {}), (5, 0, {}), (1, 1, {"sigma": 6e-4})],
)
@pytest.mark.slow
def test_standard_errors_are_the_rms_errors(count, b_share, options):
    scores = []
    for seed in range(20):
        matrices, b, expected = pencils.noisy(seed, 6, count, 5, 1e-4, b_share)
        result = pickle.loads(pickle.dumps(jt.joint_eig(matrices, b=b, **options)))
        order = matching(result.eigenvalues, expected)
        errors = np.abs(result.eigenvalues[:, order] - expected)
        scores.append(errors / result.standard_errors[:, order])
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.2)
    assert result.noise_levels == pytest.approx(1e-4, rel=0.5)


def test_the_two_sided_fit_beats_dividing_by_b():
    assert pencils.gain(8, 4, 30, seeds=15) > 1.1


def test_bad_pencils_name_their_cause():
    *matrices, b = slices([[1, 2, 0], [3, 1, 0], [1, 1, 0]])
    with pytest.raises(ValueError, match="pencil is singular"):
        jt.joint_eig(matrices, b=b)
    with pytest.raises(ValueError, match=r"b must have shape \(3, 3\)"):
        jt.joint_eig(matrices, b=np.eye(2))


@pytest.mark.parametrize("length", [2, 3, 4])
def test_a_chain_at_infinity_does_not_swallow_a_large_eigenvalue(length):
    b = scipy.linalg.block_diag(np.diag([1, 0.5, 1e-5]), np.eye(length, k=1))
    left, right = (basis(np.random.default_rng(seed), len(b), 2) for seed in (0, 1))
    result = jt.joint_eig(left @ right, b=left @ b @ right)
    expected = [1, 2, 1e5, *[np.inf] * length]
    assert_allclose(np.sort(result.eigenvalues[0].real), expected, rtol=1e-6)
    assert "defective" in result.reason


def test_only_the_ratios_of_the_weights_matter():
    matrices, b, _ = pencils.noisy(0, 5, 3, 5, 1e-5)
    first, second = (
        jt.joint_eig(matrices, b=b, weights=[w, w, 2 * w]) for w in (1, 1e10)
    )
    assert_allclose(first.standard_errors, second.standard_errors, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_pencil_whose_b_has_a_row_and_a_column_of_zeros(seed):
    rng = np.random.default_rng(seed)
    values = np.vstack([rng.normal(size=(2, 6)), np.ones(6)])
    finite = slices(values, seed) + 1e-6 * rng.normal(size=(3, 6, 6))
    corners = [2, 3, 0]
    *matrices, b = map(scipy.linalg.block_diag, finite, corners)
    matrices += 1e-6 * rng.normal(size=(2, 7, 7))
    result = jt.joint_eig(matrices, b=b, order=lambda value: abs(value[0]))
    assert np.isinf(result.eigenvalues[:, -1]).all()
    assert eigenvalue_error(result.eigenvalues[:, :-1], values[:-1]) < 1e-5


def test_the_identity_for_b_beside_ill_conditioned_vectors():
    truth = jt.GroundTruth.random(6, 3, 1e4, 0)
    found = jt.joint_eig(truth.matrices, b=np.eye(6)).eigenvalues
    assert eigenvalue_error(found, truth.eigenvalues) < 1e-9

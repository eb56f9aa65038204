"""joint_schur, with default arguments, on every kind of family."""

import json

import families
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import eigenvalue_error, orthogonality_defect, random_orthogonal

import jtri_manopt as jt
from jtri_manopt import certificates as cert

SEEDS = st.integers(0, 999)


def assert_solved(matrices, expected, tolerance, dtype=float):
    result = jt.joint_schur(matrices)
    assert result.converged
    assert result.point.dtype == dtype
    assert orthogonality_defect(result.point) < 5e-14
    assert eigenvalue_error(result.eigenvalues, expected) < tolerance
    return result


@given(st.integers(1, 14), st.integers(2, 25), SEEDS)
def test_complex_input(size, count, seed):
    truth = jt.GroundTruth.random(size, count, sigma=1e-6, dtype=complex, rng=seed)
    assert_solved(truth.matrices, truth.eigenvalues, 1e-5, complex)


@given(st.integers(1, 4), st.integers(0, 9), st.sampled_from([0, 1e-4]), SEEDS)
def test_real_input_with_complex_eigenvalues(pairs, reals, sigma, seed):
    family = families.conjugate_pairs(pairs, reals, 3, sigma, seed)
    assert_solved(*family, 10 * sigma + 1e-12, complex)


def test_one_barely_complex_pair_among_many_real_eigenvalues():
    assert_solved(*families.conjugate_pairs(1, 18, 4, 1e-3, 0, 3e-3), 3e-4, complex)


@pytest.mark.parametrize("name", list(jt.OPTIMIZERS))
def test_every_optimizer_can_go_complex(name):
    matrices, expected = families.conjugate_pairs(1, 2, 3, 1e-4, 0)
    for start in (None, np.eye(4)):
        result = jt.joint_schur(matrices, optimizer=name, initial_point=start)
        assert eigenvalue_error(result.eigenvalues, expected) < 1e-3


@pytest.mark.parametrize("seed", range(10))
def test_noise_does_not_make_a_real_family_complex(seed):
    truth = jt.GroundTruth.random(20, 8, 10, 0.1, rng=seed)
    assert_solved(truth.matrices, truth.eigenvalues, 0.1)


def test_output_can_be_forced(truth):
    rotations, _ = families.conjugate_pairs(1, 1, 2, 0, 0)
    forced = jt.joint_schur(rotations, output="real")
    assert forced.point.dtype == float
    assert forced.relative_residual > 0.01
    result = jt.joint_schur(truth.matrices, output="complex")
    assert result.point.dtype == complex
    assert eigenvalue_error(result.eigenvalues, truth.eigenvalues) < 5e-3
    assert jt.joint_schur(truth.matrices + 0j, output="real").point.dtype == float
    with pytest.raises(ValueError, match="needs real matrices"):
        jt.joint_schur(1j * truth.matrices, output="real")
    with pytest.raises(ValueError, match="output must be"):
        jt.joint_schur(truth.matrices, output="quasi")


def test_certificates_follow_a_real_family_into_the_complex_field():
    matrices, expected = families.conjugate_pairs(2, 1, 3, 1e-4, 0)
    callbacks = [cert.Enclosure(1e-4), cert.Sharp(1e-4)]
    result = jt.joint_schur(matrices, certificates=callbacks)
    alone = cert.Enclosure(1e-4)(jt.JointTriangularization(matrices), result)
    for bound in [*result.certificates.values(), alone]:
        assert eigenvalue_error(bound.center, expected) < bound.radius.max() < 1e-2


@pytest.mark.parametrize("sigma", [0, 1e-3])
def test_triangularizable_families_that_do_not_commute(sigma):
    for seed in range(20):
        assert_solved(*families.triangularizable(10, 5, sigma, seed), 3 * sigma + 1e-12)


def test_complex_and_barely_noncommuting_triangularizable_families():
    draw = np.random.default_rng(0).normal(size=(2, 4, 8, 8))
    for triangles in (np.triu(draw[0] + 1j * draw[1]), np.triu(draw[0])):
        diagonal = triangles * np.eye(8)
        basis = random_orthogonal(8, 1, np.iscomplexobj(triangles))
        for coupling in (1, 1e-4):
            family = (
                basis @ (diagonal + coupling * (triangles - diagonal)) @ basis.conj().T
            )
            assert jt.joint_schur(family).relative_residual < 1e-13


@pytest.mark.parametrize(
    ("multiplicities", "sigma", "split"),
    [
        ([2, 1], 0, 0),
        ([3, 3, 2], 1e-4, 0),
        ([3, 3, 2], 0, 1e-8),
        ([3, 3, 2], 1e-6, 1e-6),
        ([20, 20, 20, 4], 0, 0),
        ([12, 12], 1e-6, 0),
    ],
)
def test_repeated_eigenvalues(multiplicities, sigma, split):
    family = families.repeated(multiplicities, 4, sigma, 0, split)
    assert_solved(*family, 3 * sigma + 1e-12)


@pytest.mark.parametrize(
    "blocks", [[2, 1], [4], [3, 2, 1], [(2, 2), 1], [8, 1]], ids=str
)
@pytest.mark.parametrize("count", [1, 3])
def test_defective_eigenvalues(blocks, count):
    result = assert_solved(*families.defective(blocks, count, 0, 1), 1e-3)
    assert result.relative_residual < 1e-13


def test_noisy_defective_eigenvalues():
    assert_solved(*families.defective([3, 2, 1], 3, 1e-8, 0), 1e-3)


def test_each_matrix_degenerate_beside_multiples_of_the_identity():
    values = np.array([[1.0, 1, 2, 2], [5, 3, 5, 3], [7, 7, 7, 7], [0, 0, 0, 0]])
    assert_solved(families.disguised(values[:, None] * np.eye(4), 5, 0), values, 1e-12)


@pytest.mark.parametrize("scale", [1e-100, 1e100, 1e-250, 1e250])
@pytest.mark.parametrize("pairs", [0, 1])
def test_extreme_scales(scale, pairs):
    matrices, expected = families.conjugate_pairs(pairs, 3, 3, 1e-6, 0)
    assert_solved(
        scale * matrices, scale * expected, 1e-5 * scale, [float, complex][pairs]
    )


@pytest.mark.parametrize("sigma", [0, 1e-3])
def test_large_shift(sigma):
    truth = jt.GroundTruth.random(8, 4, sigma=sigma)
    shifted = truth.matrices + 1e7 * np.eye(8)
    assert_solved(shifted, truth.eigenvalues + 1e7, 3 * sigma + 3e-8)


@pytest.mark.parametrize("seed", range(5))
def test_small_matrix_parts_what_a_huge_one_cannot(seed):
    norms = np.array([[1e8], [1]])
    values = norms * [[1, 1, 1, 2, 2], [1, 2, 3, 1, 2]]
    result = jt.joint_schur(families.disguised(values[:, None] * np.eye(5), 5, seed))
    assert result.converged
    assert eigenvalue_error(result.eigenvalues / norms, values / norms) < 1e-7


@pytest.mark.parametrize("size", [5, 20])
def test_ill_conditioned_eigenvectors(size):
    truth = jt.GroundTruth.random(size, 4, 1e6, 0)
    assert (
        assert_solved(truth.matrices, truth.eigenvalues, 1e-5).relative_residual < 1e-13
    )


@pytest.mark.parametrize("size", [3, 10, 20])
def test_no_joint_structure_ends_at_a_local_minimum(size):
    matrices = np.random.default_rng(0).normal(size=(5, size, size))
    result = jt.joint_schur(matrices, certificates=[cert.LocalMinimum()])
    traceless = (
        matrices - np.einsum("nii->n", matrices)[:, None, None] * np.eye(size) / size
    )
    residual = np.linalg.norm(np.tril(result.triangular, -1)) / np.linalg.norm(
        traceless
    )
    assert result.converged
    assert result.certificates["local_minimum"].valid
    assert result.relative_residual == pytest.approx(residual)
    assert f"relative_residual  {residual:.4g}" in repr(result)


@given(st.permutations(range(6)), st.sampled_from([0, 1e-4]), st.booleans())
def test_order_by_permutation(order, sigma, is_complex):
    dtype = complex if is_complex else float
    matrices = jt.GroundTruth.random(6, 3, sigma=sigma, dtype=dtype).matrices
    result = jt.joint_schur(matrices, order=order)
    expected = jt.joint_schur(matrices).eigenvalues[:, order]
    assert_allclose(result.eigenvalues, expected, atol=5 * sigma + 1e-12)
    assert_array_equal(result.point, jt.joint_schur(matrices, order=order).point)


@pytest.mark.parametrize(
    "family",
    [
        families.repeated([1] * 20, 3, 1e-3, 0),
        families.repeated([3, 2, 2], 3, 0, 0),
        families.repeated([3, 2, 2], 3, 1e-6, 0),
        families.defective([3, 2, 1], 3, 0, 0),
        families.conjugate_pairs(2, 1, 3, 1e-6, 0),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_order_by_key(family, sign):
    matrices, expected = family
    result = jt.joint_schur(matrices, order=lambda value: sign * value[1].real)
    assert result.converged
    assert_allclose(
        sign * result.eigenvalues[1].real, np.sort(sign * expected[1].real), atol=1e-3
    )


@pytest.mark.parametrize(("size", "sigma"), [(2, 0), (5, 0), (5, 1e-3)])
def test_an_impossible_order_is_explained(size, sigma):
    matrices, _ = families.triangularizable(size, 4, sigma, 0)
    with pytest.raises(ValueError, match=r"no such order.*do not commute"):
        jt.joint_schur(matrices, order=np.arange(size)[::-1])


@pytest.mark.parametrize(
    "order", [[0, 1], [0, 1, 2, 3, 3], "ascending", [0.0, 1, 2, 3, 4]]
)
def test_bad_order(truth, order):
    with pytest.raises(ValueError, match="must be a permutation"):
        jt.joint_schur(truth.matrices, order=order)


@pytest.mark.parametrize("function", [jt.joint_schur, jt.joint_eig])
def test_small_families_file(shared_file, function):
    for case in json.loads(shared_file("small_families.json").read_text()):
        expected = case["eigenvalues"]
        if isinstance(expected, dict):
            expected = np.array(expected["re"]) + 1j * np.array(expected["im"])
        result = function(case["matrices"])
        assert result.converged, case["name"]
        error = eigenvalue_error(result.eigenvalues, expected)
        assert error < case["tolerance"], case["name"]


def test_no_restart_follows_a_run_that_is_out_of_time():
    matrices, starts = np.random.default_rng(0).normal(size=(3, 6, 6)) + 0j, []
    with pytest.warns(jt.ConvergenceWarning, match="max_time"):
        jt.joint_schur(matrices, max_time=0, callback=starts.append)
    assert len(starts) == 1

"""Exact families: each eigenvalue to its own size, true repeats, and subspaces."""

import json
import pickle

import families
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from oracles import eigenvalue_error, orthogonality_defect, random_orthogonal

import jtri_manopt as jt
from benchmarks import composed, composer


def multiplicities(result):
    return sorted(cluster.multiplicity for cluster in result.clusters)


def precise_eigenvalues(matrix, b=None):
    with mpmath.workdps(80):
        quotient = mpmath.matrix(matrix.tolist())
        if b is not None:
            quotient = mpmath.matrix(b.tolist()) ** -1 * quotient
        return np.array([*map(complex, mpmath.eig(quotient, right=False))])


@settings(max_examples=120)
@given(composer.recipes(dense=False))
def test_composed_families(case):
    assert composed.misses(composer.build(*case))[0] == []


SOLVERS = {
    "joint_eig": lambda matrices: jt.joint_eig(matrices).eigenvalues,
    "joint_schur": lambda matrices: jt.joint_schur(matrices).eigenvalues,
    "batch.joint_eig": lambda matrices: jt.batch.joint_eig([matrices]).eigenvalues[0],
    "batch.joint_schur": lambda m: jt.batch.joint_schur([m]).eigenvalues[0],
}


def beam(stiffness):
    matrix = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
    matrix[[0, 5], [0, 5]] += stiffness
    return matrix


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("stiffness", [1e8, 1e15, 1e19])
def test_a_huge_eigenvalue_does_not_blur_the_others(solver, stiffness):
    for matrix in (np.diag([1, 2, stiffness]), beam(stiffness)):
        assert (
            eigenvalue_error(
                SOLVERS[solver](matrix[None]), precise_eigenvalues(matrix), "own"
            )
            < 1e-11
        )


@pytest.mark.parametrize("stiffness", [1e8, 1e15, 1e20])
def test_a_stiff_beam_with_a_mass_matrix(stiffness):
    mass = (4 * np.eye(8) + np.eye(8, k=1) + np.eye(8, k=-1)) / 6
    result = jt.joint_eig(beam(stiffness), b=mass)
    assert (
        eigenvalue_error(
            result.eigenvalues, precise_eigenvalues(beam(stiffness), mass), "own"
        )
        < 1e-11
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("count", [1, 2])
def test_chains_keep_their_distinct_eigenvalues(solver, count):
    for chain in (composer.decay_chain, composer.hopping_chain):
        for seed in range(5):
            family = chain(np.random.default_rng(seed), count, 12)
            assert (
                eigenvalue_error(
                    SOLVERS[solver](family.matrices), family.eigenvalues, "own"
                )
                < 1e-9
            )


def test_a_long_chain_that_hops_one_way():
    result = jt.joint_eig(np.eye(60, k=1) + 0.01 * np.eye(60, k=-1))
    assert (
        eigenvalue_error(
            result.eigenvalues, 0.2 * np.cos(np.pi * np.arange(1, 61) / 61), "own"
        )
        < 1e-12
    )
    assert result.backward_errors.max() < 1e-14


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_permutation_is_returned_as_it_is(seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(6)
    matrices = np.triu(rng.normal(size=(3, 6, 6)))[:, order][..., order]
    for point in (jt.joint_schur(matrices).point, jt.batch.joint_schur(matrices).point):
        assert_array_equal(point, np.eye(6)[order])


@pytest.mark.parametrize("seed", range(20))
def test_the_zeros_of_a_plant_in_controller_form(seed):
    rng = np.random.default_rng(seed)
    order = rng.integers(2, 9)
    poles, zeros = (
        -(10 ** rng.uniform(-1, 4, n)) for n in (order, rng.integers(order))
    )
    a, b, c, d = scipy.signal.zpk2ss(zeros, poles, 1)
    result = jt.joint_eig(np.block([[a, b], [c, d]]), b=np.diag([1.0] * order + [0]))
    expected = [*zeros, *[np.inf] * (order + 1 - len(zeros))]
    assert eigenvalue_error(result.eigenvalues, expected, "own") < 1e-9
    assert np.isfinite(result.eigenvalues).sum() == len(zeros)


def test_stored_structured_families(shared_file):
    for case in json.loads(shared_file("structured_families.json").read_text()):
        finite = case["finite_eigenvalues"]
        if isinstance(finite, dict):
            finite = np.add(finite["re"], 1j * np.array(finite["im"]))
        result = jt.joint_eig(case["matrices"], b=case.get("b"))
        found = result.eigenvalues[:, np.isfinite(result.eigenvalues[0])]
        assert found.shape == np.shape(finite), case["name"]
        assert (
            not found.size
            or eigenvalue_error(found, finite, "own") < case["own_tolerance"]
        )
        if "multiplicities" in case:
            assert multiplicities(result) == case["multiplicities"], case["name"]


@pytest.mark.parametrize("sigma", [0, 1e-9])
def test_an_eigenvalue_between_two_others_does_not_join_them(sigma):
    values = np.array([[0, 1, 2, 0, 2, 1], [0, 0, 0, 1, 1, 1], [0, 1, 0, 0, 0, 0.0]])
    triangles = np.triu(np.random.default_rng(0).integers(-3, 4, (3, 6, 6)), 1)
    matrices = families.disguised(triangles + values[:, None] * np.eye(6), 3, 0)
    result = jt.joint_eig(families.with_noise(matrices, sigma, 0))
    assert multiplicities(result) == [1] * 6
    assert eigenvalue_error(result.eigenvalues, values) < 1e-6


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("seed", range(5))
def test_repeats_are_found_under_dust(count, seed):
    block = np.diag([2.0, 2, 2, 0.1, 0.1, -3]) + np.diag([1, 1, 0, 0, 0], 1)
    dust = 2e-16 * np.random.default_rng(seed).normal(size=(count, 6, 6))
    result = jt.joint_eig(np.array([block, block @ block])[:count] + dust)
    assert multiplicities(result) == [1, 2, 3]
    assert "multiplicity 3 is defective" in result.reason


BLOCKS = [[3, 2, 1], [(2, 3), (2, 2), 3], [(4, 4), (3, 3)], [8, 4, 1]]


@pytest.mark.parametrize("blocks", BLOCKS, ids=str)
@pytest.mark.parametrize("sigma", [0, 1e-8, 1e-6])
def test_multiple_roots_end_soon(blocks, sigma):
    matrices, expected = families.defective(blocks, 3, sigma, 1)
    schur, eig = jt.joint_schur(matrices), jt.joint_eig(matrices)
    assert schur.iterations <= (25 if sigma else 0)
    assert schur.cost**0.5 < 2 * sigma + 1e-12
    assert eigenvalue_error(schur.eigenvalues, expected) < 3 * sigma**0.5 + 1e-10
    assert eigenvalue_error(eig.eigenvalues, expected) < sigma + 1e-13
    assert multiplicities(eig) == sorted(map(np.prod, blocks))


def test_a_given_tolerance_is_kept_at_multiple_roots():
    matrices, _ = families.defective([3, 2, 1], 3, 1e-6, 1)
    assert (
        jt.joint_schur(matrices, tolerance=1e-12).cost < jt.joint_schur(matrices).cost
    )


@pytest.mark.parametrize("sigma", [0, 1e-8])
@pytest.mark.parametrize("is_pencil", [False, True])
@pytest.mark.parametrize("kind", [families.defective, families.repeated])
def test_each_cluster_has_its_invariant_subspace(kind, is_pencil, sigma):
    matrices, _ = kind([3, 1, 2], 3, sigma, 0)
    b = np.eye(6) + 0.3 * np.random.default_rng(0).normal(size=(6, 6))
    given, options = (b @ matrices, {"b": b}) if is_pencil else (matrices, {})
    result = jt.joint_eig(given, order=lambda value: value[0].real, **options)
    assert multiplicities(result) == [1, 2, 3]
    for cluster in pickle.loads(pickle.dumps(result)).clusters:
        basis = cluster.basis
        assert basis.shape == (6, cluster.multiplicity)
        assert_allclose(basis.conj().T @ basis, np.eye(basis.shape[1]), atol=1e-14)
        restricted = basis.conj().T @ matrices @ basis
        assert_allclose(matrices @ basis, basis @ restricted, atol=1e3 * sigma + 1e-11)
        means = np.trace(restricted, axis1=1, axis2=2) / cluster.multiplicity
        assert_allclose(means, cluster.mean, atol=1e3 * sigma + 1e-11)


@pytest.mark.parametrize("sigma", [0, 1e-6])
def test_matrices_that_do_not_commute_have_no_subspaces(sigma):
    result = jt.joint_eig(families.triangularizable(4, 3, sigma, 0)[0])
    assert [cluster.basis for cluster in result.clusters] == [None] * 4


def test_small_matrices_that_do_not_commute_beside_huge_ones():
    matrices = np.array([np.diag([1, 2, 1e14]), np.diag([3, 5, 2e14])])
    matrices[0, 0, 1] = 1
    assert "do not commute" in jt.joint_eig(matrices).reason


def test_a_graded_symmetric_matrix_keeps_orthonormal_vectors():
    assert orthogonality_defect(jt.joint_eig(beam(1e15)).eigenvectors) < 1e-14


def round_trip(matrix, seed):
    turn = random_orthogonal(len(matrix), seed)
    return turn.T @ (turn @ matrix @ turn.T) @ turn


@pytest.mark.parametrize("b", [None, np.eye(6)], ids=["alone", "pencil"])
@pytest.mark.parametrize("seed", range(5))
def test_a_round_trip_keeps_jordan_blocks_at_zero(seed, b):
    matrix = np.diag([0.0, 0, 0, 1, 1, 2]) + np.diag([1, 1, 0, 1, 0], 1)
    result = jt.joint_eig(round_trip(matrix, seed), b=b)
    assert multiplicities(result) == [1, 2, 3]
    assert eigenvalue_error(result.eigenvalues, [matrix.diagonal()]) < 1e-14


@pytest.mark.parametrize("seed", range(5))
def test_a_round_trip_keeps_a_null_space(seed):
    result = jt.joint_eig(round_trip(np.diag([0.0, 0, 0, 1, 1, 2]), seed))
    assert multiplicities(result) == [1, 2, 3]
    assert orthogonality_defect(result.eigenvectors) < 1e-14


def test_two_copies_of_a_stiff_plant_have_an_eigenbasis():
    poles = -np.array([0.001, 0.01, 1, 100, 1e4])
    plant = scipy.linalg.companion(np.poly(poles))
    result = jt.joint_eig(scipy.linalg.block_diag(plant, plant))
    assert (multiplicities(result), result.has_eigenbasis) == ([2] * 5, True)
    assert eigenvalue_error(jt.joint_schur(plant).eigenvalues, poles, "own") < 1e-13


@pytest.mark.parametrize("seed", range(30))
def test_eigenvectors_of_a_triangular_pencil_with_wide_scales(seed):
    a, b = np.triu(10 ** np.random.default_rng(seed).uniform(-8, 8, (2, 6, 6)))
    assert jt.joint_eig(a, b=b).backward_errors.max() < 1e-14


@pytest.mark.parametrize(("dtype", "least"), [(float, 1e-17), (np.float32, 1e-8)])
def test_an_ill_conditioned_b_keeps_its_finite_eigenvalues(dtype, least):
    left, right = random_orthogonal(30, 0), random_orthogonal(30, 1)
    sizes = np.geomspace(1, least, 30)
    a, b = (left @ right).astype(dtype), (left * sizes @ right).astype(dtype)
    found = np.sort(np.abs(jt.joint_eig(a, b=b).eigenvalues[0]))
    assert_allclose(found[:15], 1 / sizes[:15], rtol=1e-2)


def test_subspaces_of_a_pencil_whose_finite_eigenvalues_are_all_zero():
    left, right = np.random.default_rng(0).normal(size=(2, 4, 4))
    a = scipy.linalg.block_diag(np.eye(2, k=1), np.eye(2))
    b = scipy.linalg.block_diag(np.eye(2), np.eye(2, k=1))
    result = jt.joint_eig(left @ a @ right, b=left @ b @ right)
    assert [cluster.multiplicity for cluster in result.clusters] == [2, 2]
    for cluster in result.clusters:
        outside = slice(0, 2) if np.isinf(cluster.mean[0]) else slice(2, 4)
        assert abs((right @ cluster.basis)[outside]).max() < 1e-10


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("noise", [np.float32, 1e-14, 1e-12])
def test_a_rounded_triangular_family_keeps_its_eigenvectors(noise, seed):
    rng = np.random.default_rng(seed)
    basis, values = (
        np.eye(4) + np.triu(rng.normal(size=(4, 4)), 1),
        rng.normal(size=(3, 4)),
    )
    matrices = basis * values[:, None] @ np.linalg.inv(basis)
    if noise is np.float32:
        matrices = matrices.astype(noise)
    else:
        matrices += noise * rng.normal(size=matrices.shape)
    result = jt.joint_eig(matrices)
    vectors = result.eigenvectors
    assert abs(matrices @ vectors - vectors * result.eigenvalues[:, None]).max() < 1e-5


def test_a_repeat_in_single_precision_is_not_called_defective():
    basis = np.random.default_rng(0).normal(size=(4, 4))
    matrix = basis * [1, 1, 2, 3] @ np.linalg.inv(basis)
    result = jt.joint_eig(matrix.astype(np.float32))
    assert (result.has_eigenbasis, len(result.clusters)) == (True, 3)


@pytest.mark.parametrize("function", [jt.joint_schur, jt.joint_eig])
@pytest.mark.parametrize("noise", [1e-14, 1e-13])
def test_noise_in_the_last_digits_leaves_one_matrix_real(function, noise):
    values = np.array([1.0, 1, 1, 2, 2, 3])
    for seed in range(10):
        basis, errors = np.random.default_rng(seed).standard_normal((2, 6, 6))
        found = function(basis * values @ np.linalg.inv(basis) + noise * errors)
        assert np.isrealobj(found.eigenvalues)
        assert np.abs(np.sort(found.eigenvalues[0]) - values).max() < 1e3 * noise


@pytest.mark.parametrize("grading", [False, True])
def test_a_tiny_pair_that_the_entries_determine_stays_complex(grading):
    matrix = np.array([[1, -1e-12, 0], [1e-12, 1, 0], [0, 0, 5]])
    if grading:
        matrix = np.array([[1e-12, -1e-12, 1e-20], [1e-12, 1e-12, 1e-20], [1, 1, 5]])
    found = jt.joint_eig(matrix).eigenvalues
    assert found.imag.max() == pytest.approx(1e-12, rel=1e-2, abs=0)

"""Exact input passes LAPACK's residual test, or says that it does not."""

import json

import families
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import eigenvalue_error, orthogonality_defect, random_orthogonal

import jtri_manopt as jt
from benchmarks import gallery, standard
from jtri_manopt._direct import check, lapack, method


def residual(matrices, b, result):
    matrices = np.reshape(matrices, (-1, *np.shape(matrices)[-2:]))
    return max(standard.residuals(gallery.Case("", "", matrices, b), result))


def grcar(size):
    return sum(np.eye(size, k=k) for k in range(4)) - np.eye(size, k=-1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", gallery.KINDS)
def test_standard_matrices(kind):
    cases = [*gallery.cases([5, 10], [kind])][::3] + [*gallery.cases([20], [kind])][::9]
    judged = [standard.judge(case) for case in cases]
    flags = [standard.counts(each) for each in judged]
    for column in (
        "eigenvalue test fails",
        "vector test fails",
        "raw errors",
        "warnings",
    ):
        assert not any(each[column] for each in flags), column
    assert not any(each["refused of those"] for each in flags)
    assert sum(each["100× its error"] for each in flags) <= 1


def test_stored_cases_that_lapack_solves(shared_file):
    for case in json.loads(shared_file("checked_families.json").read_text()):
        finite = case["finite_eigenvalues"]
        if isinstance(finite, dict):
            finite = np.add(finite["re"], 1j * np.array(finite["im"]))
        found = jt.joint_eig(case["matrices"], b=case.get("b")).eigenvalues
        found, finite = found[:, np.isfinite(found[0])], np.array(finite)
        assert found.shape == finite.shape, case["name"]
        error = eigenvalue_error(found, finite, "own")
        assert error < case["own_tolerance"], case["name"]


@pytest.mark.parametrize("size", [7, 150])
def test_a_cyclic_shift_has_the_roots_of_unity(size):
    roots = np.exp(2j * np.pi * np.arange(size) / size)
    for solve in (jt.joint_eig, jt.joint_schur):
        found = solve(np.roll(np.eye(size), 1, 0)).eigenvalues
        assert eigenvalue_error(found, [roots]) < 1e-13


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("condition", [1e9, 1e11, 1e13])
@pytest.mark.parametrize("size", [2, 12])
def test_definite_pencils_keep_their_digits(size, condition, count):
    rng = np.random.default_rng(size)
    x = random_orthogonal(size, 0) * np.geomspace(1, condition**-0.5, size)
    x = x @ random_orthogonal(size, 1)
    values = np.array([1.0 + rng.permutation(size) for _ in range(count)])
    result = jt.joint_eig(x * values[:, None] @ x.T, b=x @ x.T)
    assert result.eigenvalues.dtype == result.eigenvectors.dtype == float
    assert eigenvalue_error(result.eigenvalues, values) < 1e-15 * condition * size


@given(st.integers(3, 14), st.integers(0, 9999))
def test_sparse_pencils_with_a_singular_b(size, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, size, size)) * (rng.random((2, size, size)) < 0.3)
    a += np.eye(size)[rng.permutation(size)]
    b[rng.integers(size)] = 0
    assert residual(a, b, jt.joint_eig(a, b=b)) < 2e-14


def test_the_identity_over_a_matrix_that_is_nearly_singular():
    upper = np.eye(40) - np.triu(np.ones((40, 40)), 1)
    moler = upper.T @ upper
    found = np.sort(abs(jt.joint_eig(np.eye(40), b=moler).eigenvalues[0]))
    assert_allclose(found[:-1], 1 / np.linalg.eigvalsh(moler)[:0:-1], rtol=1e-12)


def test_a_pencil_that_is_singular_in_single_precision_is_refused():
    left, right = np.random.default_rng(0).normal(size=(2, 6, 6))
    a, b = (left * [[1, 2, 3, 4, 5, 0], [1, 1, 1, 1, 1, 0]][k] @ right for k in (0, 1))
    with pytest.raises(ValueError, match=r"singular.*rank="):
        jt.joint_eig(a.astype(np.float32), b=b.astype(np.float32))


@pytest.mark.parametrize("stiffness", [1e25, 1e30, 1e100])
@pytest.mark.parametrize("back", [1, 0.5])
def test_a_penalty_leaves_the_eigenvalues_of_the_rest(stiffness, back):
    matrix = 2 * np.eye(8) - np.eye(8, k=1) - back * np.eye(8, k=-1)
    free = np.delete(np.arange(8), 3)
    expected = np.sort(np.linalg.eigvals(matrix[np.ix_(free, free)]))
    matrix[3, 3] = stiffness
    found = np.sort(jt.joint_eig(matrix).eigenvalues[0])
    assert_allclose(found, [*expected, stiffness], rtol=1e-13)


@pytest.mark.parametrize("count", [1, 2])
def test_grcar_is_triangularized_at_once(count):
    matrices = np.array([grcar(100), grcar(100) @ grcar(100)])[:count]
    eig, schur = jt.joint_eig(matrices), jt.joint_schur(matrices)
    assert residual(matrices, None, eig) < 3e-14
    assert (schur.iterations, schur.relative_residual < 1e-13) == (0, True)
    assert eigenvalue_error(schur.eigenvalues, eig.eigenvalues) == 0


@pytest.mark.parametrize("condition", [1e3, 1e6])
def test_the_vectors_of_several_matrices_serve_them_all(condition):
    truth = jt.GroundTruth.random(20, 3, condition, 0)
    assert residual(truth.matrices, None, jt.joint_eig(truth.matrices)) < 2e-14


def test_a_long_jordan_block_has_its_flag():
    turn = random_orthogonal(90, 0)
    result = jt.joint_schur(turn @ (np.eye(90, k=1) + 2 * np.eye(90)) @ turn.T)
    assert result.point.dtype == float
    assert abs(np.tril(result.triangular[0]) - 2 * np.eye(90)).max() < 1e-11


def test_joint_schur_keeps_the_eigenvalues_in_any_order():
    matrices = families.disguised(np.diag([1e-3, 5, 2, 1])[None], 1e5, 0)
    schur = jt.joint_schur(matrices, order=lambda value: -value[0])
    assert_array_equal(schur.eigenvalues, -np.sort(-jt.joint_eig(matrices).eigenvalues))
    assert_allclose(schur.triangular[0].diagonal(), schur.eigenvalues[0], atol=1e-3)


@pytest.fixture
def spoiled(monkeypatch):
    """Make the method give one wrong value, so that only the check stands behind it."""
    solve = method.solve_by_blocks

    def wrong(*arguments):
        blocks = solve(*arguments)
        blocks.form.eigenvalues[:, 0] *= 1.001
        return blocks

    monkeypatch.setattr(method, "solve_by_blocks", wrong)
    return families.disguised(np.diag([1.0, 2, 3, 4])[None], 5, 0)


def test_a_wrong_value_gives_way_to_lapacks(spoiled):
    assert eigenvalue_error(jt.joint_eig(spoiled).eigenvalues, [[1, 2, 3, 4]]) < 1e-13


@pytest.mark.parametrize("solve", [jt.joint_eig, jt.joint_schur])
def test_if_lapack_fails_too_there_is_a_warning(spoiled, solve, monkeypatch):
    def wrong(pair, may_balance):
        found = lapack.eigenpairs(pair, may_balance=may_balance)
        return found._replace(values=found.values * 1.001)

    monkeypatch.setattr(check, "eigenpairs", wrong)
    with pytest.warns(jt.ConvergenceWarning):
        assert solve(spoiled).status == "poor-fit"


def test_an_eigenvalue_that_overflows_is_not_passed_off_as_infinite():
    with pytest.warns(jt.ConvergenceWarning):
        jt.joint_eig(1e300 * np.eye(2), b=1e-300 * np.diag([1, 2]))


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_unitary_matrix_has_orthonormal_vectors(seed):
    rng = np.random.default_rng(seed)
    turn = scipy.linalg.qr(rng.normal(size=(6, 6, 2)) @ [1, 1j])[0]
    unitary = turn * np.exp(1j * np.array([1, 1, 1, 2, 2, 3])) @ turn.conj().T
    result = jt.joint_eig(unitary + 1e-13 * rng.normal(size=(6, 6)))
    vectors = result.eigenvectors
    assert orthogonality_defect(vectors) < 1e-14
    assert abs(unitary @ vectors - vectors * result.eigenvalues).max() < 1e-11


@pytest.mark.parametrize("step", [3, 5, 6])
def test_roots_of_very_different_sizes(step):
    roots = 10.0 ** (step * np.arange(-3, 4))
    found = jt.joint_eig(scipy.linalg.companion(np.poly(roots))).eigenvalues[0]
    assert_allclose(np.sort(found), roots, rtol=1e-10)


def test_a_multiple_of_an_ill_conditioned_b_has_one_eigenvalue():
    b = scipy.linalg.hilbert(10)
    (cluster,) = jt.joint_eig(2 * b, b=b).clusters
    assert cluster.mean == pytest.approx(2, rel=1e-14)


def test_a_chain_whose_balance_would_overflow():
    steps = np.arange(2.0, 201)
    matrix = (
        np.diag(steps, 1) + np.diag(1 / steps, -1) - np.diag(2 * np.arange(200) + 5)
    )
    symmetric = np.diag(matrix.diagonal()) + np.eye(200, k=1) + np.eye(200, k=-1)
    found = np.sort(jt.joint_eig(matrix).eigenvalues[0])
    assert_allclose(found, np.linalg.eigvalsh(symmetric), rtol=1e-12)

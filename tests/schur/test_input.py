from fractions import Fraction

import numpy as np
import pymanopt.manifolds as manifolds
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from oracles import eigenvalue_error, orthogonality_defect, random_orthogonal

import jtri_manopt as jt

EIGENVALUES = np.array([[2, 3, 5], [-1, 4, 0]])
VECTORS = np.array([[1, 1, 0], [1, 2, 1], [0, 1, 2]])  # Its inverse is integer too.
FAMILY = np.rint(VECTORS * EIGENVALUES[:, None] @ np.linalg.inv(VECTORS)).astype(int)


def with_entry(value):
    matrices = FAMILY.astype(float)
    matrices[1, 0, 2] = value
    return matrices


@pytest.mark.parametrize(
    ("matrices", "error", "cause"),
    [
        (with_entry(np.nan), ValueError, r"NaN at index \(1, 0, 2\)"),
        (with_entry(-np.inf), ValueError, r"infinity at index \(1, 0, 2\)"),
        ([np.eye(2), np.eye(3)], ValueError, r"ragged.*matrices\[1\].*\(3, 3\)"),
        ([[[1, 2], [3]]], ValueError, "ragged"),
        ([], ValueError, "empty"),
        (np.zeros((2, 0, 0)), ValueError, "empty"),
        (np.zeros((2, 3, 4)), ValueError, "square"),
        (np.zeros((3, 3, 5)), ValueError, r"np.moveaxis\(matrices, -1, 0\)"),
        (np.zeros((2, 2, 3, 3)), ValueError, r"\(N, d, d\)"),
        (np.ma.masked_invalid(with_entry(np.nan)), ValueError, "masked"),
        (list(np.ma.masked_equal(FAMILY, FAMILY[1, 0, 0])), ValueError, "masked"),
        ("matrices.npy", TypeError, "numbers, got str"),
        (None, TypeError, "numbers, got NoneType"),
    ],
)
def test_bad_matrices(matrices, error, cause):
    with pytest.raises(error, match=cause):
        jt.joint_schur(matrices)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"weights": [1, -1]}, ValueError, "weights must not be negative"),
        ({"weights": [1, 1, 1]}, ValueError, r"weights must have shape \(2,\)"),
        ({"weights": [0, 0]}, ValueError, "all zero"),
        ({"weights": [1, np.nan]}, ValueError, "weights has NaN"),
        ({"weights": [1, 1j]}, TypeError, "weights must be real"),
        ({"initial_point": np.ones((3, 3))}, ValueError, "not orthogonal"),
        ({"initial_point": np.eye(2)}, ValueError, r"shape \(3, 3\)"),
        ({"beta": [0, 0]}, ValueError, "beta is zero"),
        ({"beta": [1]}, ValueError, "beta must have shape"),
        ({"optimizer": "newton"}, ValueError, "'newton'.*'gauss-newton'.*'jacobi'"),
        ({"optimizer": 3}, TypeError, "unknown optimizer"),
        ({"certificates": ["sharp"]}, TypeError, "callbacks"),
        ({"tolerance": -1}, ValueError, "tolerance"),
    ],
)
def test_bad_options(options, error, cause):
    with pytest.raises(error, match=cause):
        jt.joint_schur(FAMILY, **options)


@pytest.mark.parametrize(
    ("matrices", "manifold", "cause"),
    [
        (FAMILY, manifolds.Stiefel(4, 2), "one 3 x 3"),
        (FAMILY, manifolds.SpecialOrthogonalGroup(3, k=2), "one 3 x 3"),
        (FAMILY, manifolds.Sphere(3), "manifold must be"),
        (FAMILY, manifolds.UnitaryGroup(3), "wrong gradients"),
        (1j * FAMILY, manifolds.Stiefel(3, 3), "complex matrices need"),
    ],
)
def test_bad_manifold(matrices, manifold, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jt.JointTriangularization(matrices, manifold=manifold)


@pytest.mark.parametrize("name", ["gauss-newton", "trust-regions"])
def test_a_reflection_is_no_start_on_the_rotation_group(name):
    problem = jt.JointTriangularization(
        FAMILY, None, manifolds.SpecialOrthogonalGroup(3)
    )
    with pytest.raises(ValueError, match="determinant -1"):
        jt.solve(problem, name, initial_point=-np.eye(3))


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        tuple,
        iter,
        np.asfortranarray,
        lambda m: m.astype(np.int8),
        lambda m: m.astype(np.float32),
        lambda m: m.astype(">f8"),
        lambda m: m.astype(object) * Fraction(1),
        lambda m: np.broadcast_to(m.astype(float), m.shape),
        lambda m: [scipy.sparse.csr_matrix(m[0]), scipy.sparse.coo_array(m[1])],
    ],
)
def test_other_forms_of_input_work(convert):
    result = jt.joint_schur(convert(FAMILY))
    assert eigenvalue_error(result.eigenvalues, EIGENVALUES) < 1e-10


@pytest.mark.parametrize("name", list(jt.OPTIMIZERS))
@pytest.mark.parametrize(
    ("matrices", "expected"),
    [
        ([[[2.0]], [[-3.0]]], [[2], [-3]]),
        ([[[2.0, 1], [1, 2]]], [[1, 3]]),
        (np.array([[2.0, 1], [1, 2]]), [[1, 3]]),
        (np.zeros((2, 3, 3)), np.zeros((2, 3))),
    ],
)
def test_smallest_cases(name, matrices, expected):
    result = jt.joint_schur(matrices, optimizer=name)
    assert result.converged
    assert eigenvalue_error(result.eigenvalues, expected) < 1e-14


def test_single_precision_start_is_repaired(truth):
    start = random_orthogonal(5, 0).astype(np.float32)
    result = jt.joint_schur(truth.matrices, initial_point=start)
    assert orthogonality_defect(result.point) < 1e-14


@pytest.mark.parametrize("name", list(jt.OPTIMIZERS))
def test_callers_arrays_are_neither_changed_nor_kept(name, truth):
    given = [truth.matrices.copy(), np.arange(1.0, 5), truth.triangularizer()]
    copies = [array.copy() for array in given]
    problem = jt.JointTriangularization(*given[:2])
    jt.solve(problem, name, initial_point=given[2])
    for array, copy in zip(given, copies, strict=True):
        assert_array_equal(array, copy)
        array *= 0
    assert_array_equal(problem.matrices, copies[0])


@pytest.mark.parametrize("nest", [list, tuple, lambda a: [[*each] for each in a]])
def test_a_list_of_masked_arrays_keeps_its_masks(nest):
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 5, 2)))
    hidden = np.ma.masked_greater(np.where(rng.random((5, 5, 5)) < 0.1, 99, tensor), 90)
    assert np.allclose(jt.cp(nest(hidden), 2).to_tensor(), tensor)

    matrices = jt.GroundTruth.random(3, 2).matrices
    stacks = np.ma.array([matrices] * 3)
    stacks[1, 0, 0, 0] = np.ma.masked
    with pytest.raises(ValueError, match="replicates has masked"):
        jt.joint_eig(matrices, replicates=nest(stacks), resampling="blocks")
    with pytest.raises(ValueError, match="matrices has masked"):
        jt.joint_eig(nest(stacks[1]))
    large = np.ma.array([np.eye(40)[None]] * 2)  # Too large for the kernel.
    large[1, 0, 0, 0] = np.ma.masked
    with pytest.warns(RuntimeWarning):
        assert jt.batch.joint_schur(nest(large)).converged.tolist() == [True, False]


@pytest.mark.parametrize("function", [jt.joint_schur, jt.joint_eig])
@pytest.mark.parametrize("matrices", [[[2.0]], [[[2.0]], [[3j]]], np.eye(2)])
def test_the_arrays_of_a_result_are_writable(function, matrices):
    arrays = [a for a in vars(function(matrices)).values() if isinstance(a, np.ndarray)]
    assert [array.flags.writeable for array in arrays] == [True] * max(len(arrays), 1)

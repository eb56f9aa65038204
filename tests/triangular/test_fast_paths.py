"""Each fast path must give what the plain formula gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtri_manopt as jt
from jtri_manopt._base.linalg import gaussian, is_hermitian, ridged_cholesky
from jtri_manopt._triangular.schur_model import SchurModel

FIELDS = pytest.mark.parametrize("dtype", [float, complex])


def run(problem, **options):
    costs = []
    result = jt.solve(problem, callback=lambda s: costs.append(s.cost), **options)
    return result, np.array(costs) / result.cost - 1


@FIELDS
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize(("size", "count"), [(19, 3), (33, 70), (70, 2)])
def test_cost_and_gradient_far_from_a_solution(size, count, hermitian, dtype):
    rng = np.random.default_rng(0)
    matrices = gaussian(rng, (count, size, size), dtype is complex)
    matrices += hermitian * matrices.conj().swapaxes(1, 2)
    point = np.linalg.qr(gaussian(rng, (size, size), dtype is complex))[0]
    model = jt.JointTriangularization(matrices).linearize(point)
    assert (type(model) is SchurModel) != hermitian
    assert model.cost * model.residual_unit**2 == pytest.approx(
        jt.cost(point, matrices)
    )
    pulled = point.conj().T @ jt.euclidean_gradient(point, matrices)
    expected = np.tril(pulled - pulled.conj().T, -1) / 2
    assert_allclose(model.gradient() * model.residual_unit**2, expected, atol=1e-9)


@FIELDS
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("size", "count"), [(40, 5), (25, 60)])
def test_normal_operator_near_a_solution(size, count, symmetric, dtype):
    truth = jt.GroundTruth.random(
        size, count, 5, 1e-6, symmetric=symmetric, dtype=dtype
    )
    model = jt.JointTriangularization(truth.matrices).linearize(truth.triangularizer())
    step = np.tril(
        gaussian(np.random.default_rng(0), (size, size), dtype is complex), -1
    )
    triangles = model.rotated.transpose(1, 0, 2)
    adjoints = triangles.conj().swapaxes(1, 2)
    image = np.tril(triangles @ step - step @ triangles, -1)
    expected = np.tril((adjoints @ image - image @ adjoints).sum(axis=0), -1)
    assert np.linalg.norm(model.normal(step) - expected) < 1e-5 * np.linalg.norm(
        expected
    )


@FIELDS
@pytest.mark.parametrize(
    ("size", "count", "symmetric", "excess"),
    [(30, 10, False, 1), (20, 200, False, 1e-5), (30, 20, True, 1e-6)],
)
def test_the_first_step_removes_the_starts_error(size, count, symmetric, excess, dtype):
    truth = jt.GroundTruth.random(
        size, count, 10, 1e-4, symmetric=symmetric, dtype=dtype
    )
    problem = jt.JointTriangularization(truth.matrices)
    start = problem.initial_point()
    result, excesses = run(problem, initial_point=start)
    assert excesses[0] > 1
    assert excesses[1] < excess
    other = jt.solve(problem, "trust-regions", initial_point=start)
    assert result.cost == pytest.approx(other.cost, rel=1e-9)
    assert other.iterations <= 8  # More would mean that it wanders among the phases.


def test_many_matrices_that_do_not_commute_are_not_mixed_away():
    triangles, noise = np.random.default_rng(0).normal(size=(2, 90, 18, 18))
    problem = jt.JointTriangularization(np.triu(triangles) + 1e-3 * noise)
    result, excesses = run(problem, initial_point=np.eye(18))
    assert result.converged
    assert (np.diff(excesses) < 0).all()
    assert result.gradient_norm < 1e-4


@FIELDS
def test_preconditioner_needs_few_products(dtype, monkeypatch):
    calls, normal = [], SchurModel.normal
    monkeypatch.setattr(SchurModel, "normal", lambda *a: calls.append(1) or normal(*a))
    truth = jt.GroundTruth.random(40, 10, 30, dtype=dtype)
    assert jt.joint_schur(truth.matrices).converged
    assert 0 < len(calls) < 32


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("multiplicity", [1, 3])
def test_exact_symmetric_families_converge_at_once(count, multiplicity):
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(rng.normal(size=(24, 24)))[0]
    values = np.repeat(rng.normal(size=(count, 1, 24 // multiplicity)), multiplicity, 2)
    result = jt.joint_schur(basis * values @ np.linalg.inv(basis))
    assert result.converged
    assert result.iterations <= 3


@pytest.mark.parametrize("weights", [None, [1, 1e-12, 3], [0, 1, 1]])
@pytest.mark.parametrize("scales", [[1, 1, 1], [1e150, 1, 1e-200]])
def test_triangular_is_the_plain_product(weights, scales):
    matrices = jt.GroundTruth.random(6, 3).matrices + 5 * np.eye(6)
    scales = np.reshape(scales, (3, 1, 1))
    problem = jt.JointTriangularization(matrices * scales, weights)
    result = jt.solve(problem, max_iterations=50)
    expected = result.point.T @ matrices @ result.point
    assert_allclose(result.triangular / scales, expected, atol=1e-13)


def test_one_asymmetric_entry_is_seen():
    matrices = jt.GroundTruth.random(30, 4, symmetric=True).matrices.copy()
    assert is_hermitian(matrices)
    matrices[3, 17, 9] += 1e-10
    assert not is_hermitian(matrices)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_diagonal_that_rounding_made_negative_still_factors(dtype):
    matrix = np.diag([1, -1e-15]).astype(dtype)
    factor = ridged_cholesky(matrix, 1e-200)
    assert (factor.diagonal().real > 0).all()

import pickle
import subprocess
import sys

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import as_real, dense_jacobian, lower_basis, random_orthogonal
from pymanopt.manifolds import SpecialOrthogonalGroup, Stiefel
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import jtri_manopt as jt

MANIFOLDS = [Stiefel(4, 4), SpecialOrthogonalGroup(4), jt.UnitaryGroup(4)]
WEIGHTS = np.array([0.5, 2.0, 1.0])


def generic_case(manifold):
    """Unstructured matrices, a point, and two unit tangent vectors."""
    rng = np.random.default_rng(0)
    is_complex = isinstance(manifold, jt.UnitaryGroup)
    draw = rng.normal(size=(5, 4, 4)) + (is_complex and 1j * rng.normal(size=(5, 4, 4)))
    point = random_orthogonal(4, 1, is_complex)
    point[:, 0] *= np.sign(np.linalg.det(point).real)
    tangents = [manifold.projection(point, ambient) for ambient in draw[3:]]
    problem = jt.JointTriangularization(draw[:3], WEIGHTS, manifold)
    return problem, point, *(t / np.linalg.norm(t) for t in tangents)


@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 999))
def test_derivatives_match_autograd_off_the_manifold_too(size, count, seed):
    rng = np.random.default_rng(seed)
    matrices, weights = rng.normal(size=(count, size, size)), rng.random(count)
    point, direction = rng.normal(size=(2, size, size))

    def plain(u):
        terms = zip(weights, matrices, strict=True)
        return sum(w * anp.sum(anp.tril(u.T @ m @ u, -1) ** 2) for w, m in terms)

    gradient = autograd.grad(plain)(point)
    hessian = autograd.hessian_vector_product(plain)(point, direction)
    assert_allclose(jt.cost(point, matrices, weights), plain(point))
    assert_allclose(autograd.grad(jt.cost)(point, matrices, weights), gradient)
    assert_allclose(jt.euclidean_gradient(point, matrices, weights), gradient)
    assert_allclose(jt.euclidean_hessian(point, direction, matrices, weights), hessian)


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=str)
def test_taylor_remainders_have_slopes_two_and_three(manifold):
    problem, point, tangent, _ = generic_case(manifold)
    gradient = problem.riemannian_gradient(point)
    hessian = problem.riemannian_hessian(point, tangent)
    steps = np.geomspace(2e-4, 1e-3, 5)
    costs = np.array([problem.cost(manifold.exp(point, t * tangent)) for t in steps])
    first = costs - problem.cost(point)
    first -= steps * manifold.inner_product(point, gradient, tangent)
    second = first - steps**2 / 2 * manifold.inner_product(point, hessian, tangent)
    for remainder, order in [(first, 2), (second, 3)]:
        slope = np.polyfit(np.log(steps), np.log(np.abs(remainder)), 1)[0]
        assert slope == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=str)
@pytest.mark.parametrize("near_solution", [False, True])
def test_preconditioner_is_symmetric_and_positive(manifold, near_solution):
    problem, point, first, second = generic_case(manifold)
    if near_solution:
        truth = jt.GroundTruth.random(4, 3, dtype=point.dtype)
        basis = point @ truth.triangularizer().conj().T
        matrices = basis @ truth.matrices @ basis.conj().T
        problem = jt.JointTriangularization(matrices, manifold=manifold)
    images = [problem.preconditioner(point, t) for t in (first, second)]
    assert_allclose(manifold.to_tangent_space(point, images[0]), images[0], atol=1e-12)
    assert manifold.inner_product(point, first, images[0]) > 0
    assert manifold.inner_product(point, first, images[1]) == pytest.approx(
        manifold.inner_product(point, second, images[0])
    )


def test_preconditioner_saves_pymanopt_most_of_its_work():
    problem = jt.JointTriangularization(jt.GroundTruth.random(12, 8, 30).matrices)
    function = pymanopt.function.numpy(problem.manifold)
    bare = pymanopt.Problem(
        problem.manifold,
        function(lambda u: problem.cost(u)),
        euclidean_gradient=function(lambda u: problem.euclidean_gradient(u)),
    )
    start, lowest = problem.initial_point(), jt.solve(problem).cost
    limits = {"max_iterations": 40}
    helped = jt.solve(problem, ConjugateGradient(**limits), initial_point=start)
    with pytest.warns(jt.ConvergenceWarning):
        plain = jt.solve(bare, ConjugateGradient(**limits), initial_point=start)
    assert helped.cost - lowest < 1e-4 * (plain.cost - lowest)


@pytest.mark.parametrize("manifold", MANIFOLDS[::2], ids=str)
def test_linearization_matches_the_dense_jacobian(manifold):
    problem, point, _, _ = generic_case(manifold)
    model = problem.linearize(point)
    rotated = problem.triangular(point) * np.sqrt(WEIGHTS)[:, None, None]
    jacobian = dense_jacobian(rotated / model.residual_unit)
    residual = as_real(np.tril(rotated, -1)) / model.residual_unit
    basis = lower_basis(4, np.iscomplexobj(point))

    def coordinates(matrix):
        return [np.vdot(unit, matrix).real for unit in basis]

    assert model.cost == pytest.approx(residual @ residual)
    assert_allclose(coordinates(model.gradient()), jacobian.T @ residual)
    normal = [coordinates(model.normal(unit)) for unit in basis]
    assert_allclose(normal, jacobian.T @ jacobian, atol=1e-12)

    hessian = np.array([coordinates(model.hessian(unit)) for unit in basis])
    assert_allclose(hessian, hessian.T, atol=1e-12)
    step = sum(k * unit for k, unit in enumerate(basis)) * 1e-5
    turns = [scipy.linalg.expm(s * (step - step.conj().T)) for s in (1, 0, -1)]
    ahead, here, behind = (problem.linearize(point @ turn).cost for turn in turns)
    expected = (ahead - 2 * here + behind) / 2
    assert np.vdot(step, model.hessian(step)).real == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("manifold", [None, SpecialOrthogonalGroup(5)], ids=str)
def test_stock_trust_regions_runs_unchanged(truth, manifold):
    problem = jt.JointTriangularization(truth.matrices, manifold=manifold)
    result = TrustRegions(verbosity=0).run(
        problem, initial_point=problem.initial_point()
    )
    assert result.cost == pytest.approx(jt.solve(problem).cost, rel=1e-6)
    assert truth.distance(result.point) < 1e-2


def test_a_user_can_add_a_term_to_the_cost(truth, problem):
    anchor = problem.initial_point()

    @pymanopt.function.autograd(problem.manifold)
    def cost(point):
        return jt.cost(point, truth.matrices) + 10 * anp.sum((point - anchor) ** 2)

    result = jt.solve(
        pymanopt.Problem(problem.manifold, cost), "trust-regions", initial_point=anchor
    )
    assert result.converged
    assert jt.solve(problem).cost < problem.cost(result.point) < problem.cost(anchor)


def test_given_beta_gives_the_schur_basis_of_that_pencil(truth):
    beta = [1.0, -2.0, 0.5, 0.0]
    problem = jt.JointTriangularization(truth.matrices, weights=[1, 9, 0, 4])
    pencil = np.tensordot(beta, problem.triangular(problem.initial_point(beta)), 1)
    assert np.abs(np.tril(pencil, -1)).max() < 1e-12


def test_start_copes_with_a_complex_pair_made_by_noise():
    matrices = np.array([[[1, 1e-3], [-1e-3, 1]], [[2.0, 1], [1, -2]]])
    problem = jt.JointTriangularization(matrices)
    start = problem.initial_point([1, 0])
    assert start.dtype == float
    assert problem.cost(start) < 0.02


@pytest.mark.parametrize("seed", range(6))
def test_start_lies_in_the_special_orthogonal_group(truth, seed):
    problem = jt.JointTriangularization(truth.matrices, None, SpecialOrthogonalGroup(5))
    assert np.linalg.det(problem.initial_point(rng=seed)) == pytest.approx(1)


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=str)
def test_problem_pickles(manifold):
    problem, point, _, _ = generic_case(manifold)
    clone = pickle.loads(pickle.dumps(problem))
    assert type(clone.manifold) is type(manifold)
    assert clone.cost(point) == problem.cost(point)


def test_cached_products_follow_a_point_that_changes_in_place(problem):
    point = random_orthogonal(5, 0)
    problem.cost(point)
    point[:] = random_orthogonal(5, 1)
    assert problem.cost(point) == pytest.approx(jt.cost(point, problem.matrices))


@pytest.mark.slow
def test_import_changes_nothing_in_pymanopt():
    script = """
import sys, pymanopt
def snapshot():
    modules = [m for name, m in sys.modules.items() if name.startswith("pymanopt")]
    classes = [c for m in modules for c in vars(m).values() if isinstance(c, type)]
    return {(id(o), k): id(v) for o in modules + classes for k, v in vars(o).items()}
before = snapshot()
import jtri_manopt
assert before.items() <= snapshot().items()
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

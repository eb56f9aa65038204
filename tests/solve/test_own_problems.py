"""solve on costs that users write, and with all of pymanopt's optimizers."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from pymanopt.manifolds import (
    Euclidean,
    FixedRankEmbedded,
    SpecialOrthogonalGroup,
    Stiefel,
)
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions

import jtri_manopt as jt

PLANE, FAR = Euclidean(2), np.array([1000.0, 1000])
TIMES = np.linspace(0, 1, 20)
POPULATIONS = pytest.mark.parametrize("kind", [NelderMead, ParticleSwarm])


def rosenbrock(scale=1, offset=0):
    def cost(x):
        return offset + scale * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    return pymanopt.Problem(PLANE, pymanopt.function.autograd(PLANE)(cost))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-20, 0), (1e9, 0), (1, 1e5)])
@pytest.mark.slow
def test_a_far_start_does_not_loosen_the_tolerance(scale, offset):
    problem = rosenbrock(scale, offset)
    result = jt.solve(problem, "trust-regions", initial_point=FAR)
    assert result.converged
    assert_allclose(result.point, 1, atol=1e-4)


def test_a_point_in_the_valley_is_not_converged():
    with pytest.warns(jt.ConvergenceWarning):
        result = jt.solve(
            rosenbrock(), "steepest-descent", initial_point=FAR, max_iterations=200
        )
    assert result.cost > 1


def test_a_problem_without_a_hessian_is_judged_by_differences():
    function = pymanopt.function.numpy(PLANE)
    problem = pymanopt.Problem(
        PLANE,
        function(lambda x: scipy.optimize.rosen(x)),
        euclidean_gradient=function(lambda x: scipy.optimize.rosen_der(x)),
    )
    result = jt.solve(problem, "conjugate-gradient", initial_point=np.zeros(2))
    assert result.converged
    assert_allclose(result.point, 1, atol=1e-5)


@pytest.mark.parametrize(
    "name", ["trust-regions", "conjugate-gradient", "steepest-descent"]
)
def test_a_start_at_the_minimum_ends_soon_and_quietly(name, truth):
    start, manifold = jt.joint_schur(truth.matrices).point, Stiefel(5, 5)

    @pymanopt.function.autograd(manifold)
    def cost(point):
        return jt.cost(point, truth.matrices) + 1e-9 * anp.sum((point - np.eye(5)) ** 2)

    result = jt.solve(pymanopt.Problem(manifold, cost), name, initial_point=start)
    assert result.converged
    assert result.iterations < (4 if name == "trust-regions" else 200)


def test_autograd_traces_the_problems_cost_after_a_plain_call(problem):
    point = np.eye(5)
    problem.cost(point)
    assert_allclose(
        autograd.grad(problem.cost)(point), problem.euclidean_gradient(point)
    )


@pytest.mark.parametrize("columns", [5, 2])
@pytest.mark.parametrize("backend", ["jax", "pytorch"])
def test_cost_under_the_other_backends(backend, columns, truth):
    pytest.importorskip(backend.removeprefix("py"))
    point, manifold = np.eye(5)[:, :columns].copy(), Stiefel(5, columns)
    cost = getattr(pymanopt.function, backend)(manifold)(
        lambda point: jt.cost(point, truth.matrices)
    )
    found = pymanopt.Problem(manifold, cost).euclidean_gradient(point)
    assert_allclose(found, jt.euclidean_gradient(point, truth.matrices), atol=1e-12)


class Penalized(jt.JointTriangularization):
    def cost(self, point):
        return super().cost(point) + np.sum((point - np.eye(5)) ** 2)


class WithGradient(Penalized):
    def euclidean_gradient(self, point):
        return super().euclidean_gradient(point) + 2 * (point - np.eye(5))


class Counted(jt.JointTriangularization):
    def cost(self, point):
        return super().cost(point)


def test_a_subclass_is_honoured_or_refused(truth):
    for name in ("gauss-newton", "jacobi", "trust-regions"):
        with pytest.raises(TypeError, match="changes the cost"):
            jt.solve(Penalized(truth.matrices), name, initial_point=np.eye(5))
    assert jt.solve(Counted(truth.matrices)).converged
    problem = WithGradient(truth.matrices)
    result = jt.solve(problem, "trust-regions")
    assert result.cost == pytest.approx(problem.cost(result.point))
    assert np.linalg.norm(problem.riemannian_gradient(result.point)) < 1e-5


@pytest.mark.parametrize("optimizer", ["trust-regions", TrustRegions, TrustRegions()])
def test_options_of_the_run_reach_trust_regions(optimizer, problem):
    start = np.eye(5)
    with pytest.warns(jt.ConvergenceWarning):
        result = jt.solve(
            problem, optimizer, initial_point=start, Delta0=1e-6, maxinner=2, max_time=0
        )
    assert 0 < np.linalg.norm(result.point - start) < 1e-4


@POPULATIONS
@pytest.mark.slow
def test_populations_descend_and_leave_the_random_state_alone(kind):
    matrices = jt.GroundTruth.random(3, 3, sigma=0.1).matrices
    problem = jt.JointTriangularization(matrices, None, SpecialOrthogonalGroup(3))
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    with pytest.warns(jt.ConvergenceWarning, match="iteration limit"):
        result = jt.solve(problem, kind(max_iterations=6), initial_point=np.eye(3))
    assert result.cost < problem.cost(result.initial_point)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@POPULATIONS
def test_populations_refuse_a_manifold_without_logarithms(kind, problem):
    with pytest.raises(TypeError, match="SpecialOrthogonalGroup"):
        jt.solve(problem, kind())


def test_certificates_in_threads_leave_the_warning_filters_alone():
    problem = jt.JointTriangularization(jt.GroundTruth.random(20, 4).matrices)
    result, filters = jt.solve(problem), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        jobs = [
            pool.submit(jt.certificates.Sharp(1e-3), problem, result) for _ in "abcd"
        ]
        seen = []
        while not all(job.done() for job in jobs):
            seen.append(warnings.filters == filters)
    assert all([*seen, warnings.filters == filters])
    assert all(job.result().valid for job in jobs)


@pytest.mark.filterwarnings("ignore::jtri_manopt.ConvergenceWarning")
@pytest.mark.parametrize(
    "name", ["gauss-newton", "trust-regions", "conjugate-gradient"]
)
@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda x: [1e8 * (x[0] - 1), x[1] - 2], [1, 1]),
        (lambda x: x[0] * anp.exp(x[1] * TIMES) - 2 * np.exp(-3 * TIMES), [1, 50]),
        (lambda x: x - 2, [1, 2]),
    ],
    ids=["stiff", "steep", "one step"],
)
def test_converged_means_solved(residuals, start, name):
    problem = jt.LeastSquares(PLANE, residuals)
    result = jt.solve(problem, name, initial_point=start, max_iterations=150)
    assert result.converged == (result.cost < 1e-12)


def test_a_problem_on_matrices_of_a_fixed_rank():
    target = np.random.default_rng(0).normal(size=(6, 5))
    manifold, (u, s, vt) = FixedRankEmbedded(6, 5, 2), np.linalg.svd(target + 0.2)
    cost = pymanopt.function.autograd(manifold)(
        lambda u, s, vt: anp.sum((u * s @ vt - target) ** 2)
    )
    problem, start = pymanopt.Problem(manifold, cost), (u[:, :2], s[:2], vt[:2])
    result = jt.solve(problem, "conjugate-gradient", initial_point=start)
    assert result.converged
    assert result.cost == pytest.approx(np.sum(np.linalg.svd(target)[1][2:] ** 2))

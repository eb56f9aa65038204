import pickle
import warnings

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import random_orthogonal
from pymanopt import manifolds
from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup

import jtri_manopt as jt
from benchmarks import least_squares, nist

RNG = np.random.default_rng(0)
SQUARE, OTHER = RNG.normal(size=(2, 4, 4))
COMPLEX = SQUARE + 1j * OTHER
TIMES = np.linspace(0, 2, 20)
BOTH = pytest.mark.parametrize("optimizer", ["gauss-newton", "trust-regions"])


def fit(residuals, start, optimizer="gauss-newton", manifold=None):
    problem = jt.LeastSquares(manifold or Euclidean(len(start)), residuals)
    return jt.solve(problem, optimizer, initial_point=start)


def polar(matrix):
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


@pytest.mark.slow
def test_certified_regression_problems(shared_file):
    runs = list(nist.runs(shared_file("nist")))
    assert len(runs) == 20
    for name, residuals, start, certified in runs:
        result = fit(residuals, start)
        assert (name, result.converged) == (name, True)
        assert nist.is_certified(result.cost, certified), name


@given(st.lists(st.floats(-12, 12), min_size=4, max_size=4))
def test_the_fit_does_not_depend_on_units(exponents):
    *units, size = 10.0 ** np.array(exponents)
    samples = 3 * np.exp(-1.5 * TIMES) + 1 + 0.01 * np.cos(40 * TIMES)

    def plain(b):
        return b[0] * anp.exp(-b[1] * TIMES) + b[2] - samples

    expected = scipy.optimize.least_squares(plain, [1, 5, 0], ftol=1e-15, gtol=1e-15).x
    result = fit(lambda b: size * plain(b / units), np.multiply([1, 5, 0], units))
    assert result.converged
    assert_allclose(result.point / units, expected, rtol=1e-5)


NEAREST = {
    "sphere": (manifolds.Sphere(4), SQUARE[0], SQUARE[0] / np.linalg.norm(SQUARE[0])),
    "stiefel": (manifolds.Stiefel(4, 2), SQUARE[:, :2], polar(SQUARE[:, :2])),
    "rotations": (SpecialOrthogonalGroup(4), SQUARE @ SQUARE, polar(SQUARE @ SQUARE)),
    "unitary": (jt.UnitaryGroup(4), COMPLEX, polar(COMPLEX)),
    "oblique": (manifolds.Oblique(4, 4), SQUARE, SQUARE / np.hypot.reduce(SQUARE)),
    "circle": (manifolds.ComplexCircle(4), COMPLEX[0], COMPLEX[0] / abs(COMPLEX[0])),
    "symmetric": (manifolds.Symmetric(4), SQUARE, (SQUARE + SQUARE.T) / 2),
    "complex": (manifolds.ComplexEuclidean(4), COMPLEX[0], COMPLEX[0]),
    "definite": (manifolds.SymmetricPositiveDefinite(4), *[OTHER @ OTHER.T] * 2),
}


@BOTH
@pytest.mark.parametrize("name", NEAREST)
def test_nearest_point_of_a_manifold(name, optimizer):
    manifold, target, expected = NEAREST[name]
    noise = np.random.default_rng(1).normal(size=target.shape)
    start = manifold.retraction(expected, manifold.projection(expected, 0.2 * noise))
    result = fit(lambda point: point - target, start, optimizer, manifold)
    assert result.converged
    assert_allclose(result.point, expected, atol=2e-5)


def test_nearest_matrix_of_a_fixed_rank():
    u, s, vt = np.linalg.svd(SQUARE + 0.3 * OTHER)
    manifold, start = manifolds.FixedRankEmbedded(4, 4, 2), (u[:, :2], s[:2], vt[:2])
    result = fit(lambda u, s, vt: u * s @ vt - SQUARE, start, manifold=manifold)
    assert result.converged
    assert result.cost == pytest.approx(np.sum(np.linalg.svd(SQUARE)[1][2:] ** 2))


@BOTH
def test_a_rigid_motion_on_a_product(optimizer):
    cloud, shift = np.random.default_rng(0).normal(size=(30, 3)), [500, -20, 3]
    rotation = random_orthogonal(3, 1)
    rotation *= np.linalg.det(rotation)
    manifold = Product([SpecialOrthogonalGroup(3), Euclidean(3)])
    result = fit(
        lambda turn, move: cloud @ turn + move - (cloud @ rotation + shift),
        [np.eye(3), np.zeros(3)],
        optimizer,
        manifold,
    )
    assert result.converged
    assert result.iterations < 300
    assert_allclose(result.point[0], rotation, atol=1e-7)
    assert_allclose(result.point[1], shift)


@pytest.mark.parametrize("size", [6, 26])  # The larger Jacobian is not formed.
def test_a_penalty_beside_the_triangularization_cost(size):
    plain = jt.JointTriangularization(jt.GroundTruth.random(size, 4, 3).matrices)
    start = plain.initial_point()
    problem = jt.LeastSquares(
        plain.manifold,
        lambda u: [anp.tril(u.T @ plain.matrices @ u, -1), 0.5 * (u - start)],
    )
    result = jt.solve(problem, initial_point=start)
    other = jt.solve(problem, "trust-regions", initial_point=start)
    assert result.converged
    assert result.cost == pytest.approx(other.cost, rel=1e-9)
    assert jt.certificates.Enclosure(1e-3)(plain, result).valid
    with pytest.raises(TypeError, match=r"JointTriangularization\(matrices\), result"):
        jt.certificates.Enclosure(1e-3)(problem, result)


@pytest.mark.parametrize(
    ("residuals", "start", "cost"),
    [
        (lambda b: anp.exp(b) - 1, [2.0], 0),
        (lambda b: b[0] * b[1] * TIMES - TIMES, [2.0, 3], 0),
        (lambda b: b**2 + 1, [2.0], 1),
        (lambda b: [b[0] + b[1] - 1], [2.0, 3], 0),
        (lambda b: [b[0] + 10 * b[1], b[0] ** 2, (b[1] - b[2]) ** 2], [3.0, 1, 2], 0),
    ],
    ids=["at zero", "redundant", "singular", "underdetermined", "singular at zero"],
)
def test_awkward_minima_are_recognized(residuals, start, cost):
    result = fit(residuals, start)
    assert result.converged
    assert result.cost == pytest.approx(cost, abs=1e-9)


def test_a_plateau_is_not_called_converged():
    with pytest.warns(jt.ConvergenceWarning):
        fit(lambda b: b[0] * (1 - anp.exp(-b[1] * (1 + TIMES))) - TIMES, [1.0, 90])


def test_the_reported_gradient_norm_is_the_riemannian_one():
    problem = jt.LeastSquares(Euclidean(2), lambda b: b * np.array([1, 1e3]) - 1)
    seen, start = [], np.array([2.0, 3])
    jt.solve(problem, initial_point=start, callback=seen.append)
    expected = np.linalg.norm(problem.riemannian_gradient(start))
    assert seen[0].gradient_norm == pytest.approx(expected)


@pytest.mark.parametrize(
    ("residuals", "start", "cause"),
    [
        (lambda b: np.linalg.solve(np.eye(2), b), [1, 2], "autograd.numpy"),
        (lambda b: b, [1, 2, 3], r"shape \(2,\)"),
        (lambda b: anp.log(b), [1, -2], "initial point is nan"),
        (lambda b: anp.sqrt(b) - 1, [1, 0], "no finite derivative"),
    ],
)
def test_bad_input_names_its_cause(residuals, start, cause):
    with pytest.raises((TypeError, ValueError, FloatingPointError), match=cause):
        fit(residuals, start, manifold=Euclidean(2))


def test_a_start_off_the_manifold_and_a_cost_beside_the_residuals_are_refused():
    with pytest.raises(ValueError, match="away from the Sphere"):
        fit(lambda x: x - 2, [2, 2, 2], manifold=manifolds.Sphere(3))
    with pytest.raises(TypeError, match="add a term to the residuals"):
        type("Other", (jt.LeastSquares,), {"cost": lambda self, point: 0})


def test_a_parameter_on_a_plateau_does_not_hold_the_rest():
    with pytest.warns(jt.ConvergenceWarning):
        result = fit(lambda b: [anp.exp(-b[0]) - 0.5, b[1] - 1], [200.0, 1000])
    assert result.point[1] == pytest.approx(1)


def shifted(point):
    return point - 1


def test_the_problem_pickles():
    problem = pickle.loads(pickle.dumps(jt.LeastSquares(Euclidean(2), shifted)))
    assert problem.cost(np.zeros(2)) == 2


def judged_status(case, optimizer="gauss-newton", **options):
    problem = jt.LeastSquares(case.manifold, case.residuals)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.ConvergenceWarning)
        result = jt.solve(problem, optimizer, initial_point=case.start, **options)
    least = result.cost if case.least is None else case.least
    return least_squares.verdict(result, least, problem.cost(case.start))


@pytest.mark.parametrize("maker", least_squares.OTHER_MANIFOLDS)
def test_every_manifold(maker):
    assert judged_status(maker(np.random.default_rng(1))) == "converged"


@BOTH
@pytest.mark.parametrize(
    ("kind", "size"),
    [
        (least_squares.pca, 12),
        (least_squares.pca, 70),
        (least_squares.correlations, 80),
        (least_squares.rotation_averaging, 110),
    ],
)
def test_a_minimum_that_is_not_isolated_is_recognized(kind, size, optimizer):
    case = kind(np.random.default_rng(1), size)
    assert judged_status(case, optimizer, max_iterations=40) == "converged"


@pytest.mark.parametrize("seed", range(3))
def test_a_completion_does_not_run_away(seed):
    case = least_squares.completion(np.random.default_rng(seed), 120)
    assert judged_status(case, max_iterations=40) == "converged"


@pytest.mark.parametrize("gap", [0.1, 1e-6, 1e-13])
def test_a_start_near_the_rim_of_a_ball(gap):
    start = np.array([0, 1 - gap])
    case = least_squares.Case(
        manifolds.PoincareBall(2), lambda x: x - np.array([0.3, 0.1]), start, 0.0
    )
    assert judged_status(case) == "converged"
    assert judged_status(case, "trust-regions", max_iterations=50).islower()


@pytest.mark.parametrize(
    "name", ["gauss-newton", "trust-regions", "conjugate-gradient"]
)
@pytest.mark.parametrize(
    ("manifold", "start"),
    [
        (manifolds.Positive(2, 2), np.array([[1e-17, 3], [2, 1]])),
        (manifolds.SymmetricPositiveDefinite(2), np.diag([1e-13, 2])),
    ],
)
def test_the_edge_of_a_cone_is_not_taken_for_a_minimum(manifold, start, name):
    case = least_squares.Case(manifold, lambda x: x - 1 - np.eye(2), start, 0.0)
    assert judged_status(case, name, max_iterations=100).islower()


def test_an_ill_conditioned_fit_turns_to_the_formed_jacobian():
    left, right = random_orthogonal(200, 0)[:, :80], random_orthogonal(80, 1)
    design, data = left * np.geomspace(1, 1e-7, 80) @ right, np.cos(np.arange(200))
    result = fit(lambda x: design @ x - data, np.zeros(80))
    assert result.converged
    assert result.cost == pytest.approx(data @ data - np.sum((data @ left) ** 2))

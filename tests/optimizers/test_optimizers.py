import numpy as np
import pymanopt
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import orthogonality_defect, random_orthogonal
from pymanopt.optimizers import SteepestDescent
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

import jtri_manopt as jt

OURS = pytest.mark.parametrize("optimizer", [jt.GaussNewton, jt.Jacobi])


@OURS
def test_pymanopt_conventions(optimizer, problem, capsys):
    start = problem.initial_point()
    result = optimizer(log_verbosity=1).run(problem, initial_point=start)
    assert isinstance(optimizer(), Optimizer)
    assert isinstance(result, OptimizerResult)
    assert result.converged
    assert result.status == "converged"
    assert "Gradient norm" in capsys.readouterr().out

    stock = SteepestDescent(verbosity=0, log_verbosity=1, max_iterations=1)
    reference = stock.run(problem, initial_point=start).log
    assert result.log.keys() == reference.keys()
    log = result.log["iterations"]
    assert log.keys() == reference["iterations"].keys()
    assert log["iteration"] == list(range(result.iterations + 1))
    for name in ("cost", "gradient_norm"):
        assert log[name][0] == pytest.approx(reference["iterations"][name][0])


@OURS
@given(seed=st.integers(0, 999), size=st.integers(2, 5), is_complex=st.booleans())
def test_cost_never_rises_from_any_start(optimizer, seed, size, is_complex):
    dtype = complex if is_complex else float
    truth = jt.GroundTruth.random(size, 3, sigma=0.3, dtype=dtype, rng=seed)
    solver = optimizer(
        verbosity=0, log_verbosity=1, callback=lambda state: state.iteration == 15
    )
    result = solver.run(
        jt.JointTriangularization(truth.matrices),
        initial_point=random_orthogonal(size, seed + 1, is_complex),
    )
    assert (np.diff(result.log["iterations"]["cost"]) < 0).all()
    assert orthogonality_defect(result.point) < 1e-14


@pytest.mark.parametrize("scale", [1e-100, 1e-6, 1e6, 1e100])
def test_stopping_does_not_depend_on_scale(truth, problem, scale):
    start = problem.initial_point()
    solver = jt.GaussNewton(verbosity=0)
    reference = solver.run(problem, initial_point=start)
    scaled = jt.JointTriangularization(scale * truth.matrices)
    result = solver.run(scaled, initial_point=start)
    assert result.iterations == reference.iterations
    assert result.cost / scale**2 == pytest.approx(reference.cost, rel=1e-9)


@OURS
@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iterations": 1}, jt.Status.MAX_ITERATIONS),
        ({"max_time": 0}, jt.Status.MAX_TIME),
        ({"max_cost_evaluations": 2}, jt.Status.MAX_COST_EVALUATIONS),
        ({"min_step_size": 10}, jt.Status.MIN_STEP_SIZE),
    ],
)
def test_each_limit_gives_its_status_and_a_warning(optimizer, problem, limit, status):
    with pytest.warns(jt.ConvergenceWarning, match="did not converge") as caught:
        result = optimizer(verbosity=0, **limit).run(problem, initial_point=np.eye(5))
    assert (result.status, result.converged) == (status, False)
    assert caught[0].filename == __file__


def test_convergence_on_the_last_allowed_iteration_counts(problem):
    needed = jt.solve(problem).iterations
    assert jt.solve(problem, max_iterations=needed).converged


def test_absolute_gradient_tolerance_is_honoured(problem):
    result = jt.GaussNewton(verbosity=0, min_gradient_norm=1e3).run(problem)
    assert (result.iterations, result.converged) == (0, True)


@OURS
def test_callback_can_stop_by_raising(optimizer, problem):
    def callback(state):
        assert state.cost == pytest.approx(problem.cost(state.point))
        if state.iteration == 1:
            raise StopIteration

    result = optimizer(verbosity=0, callback=callback).run(problem)
    assert (result.iterations, result.status) == (1, jt.Status.CALLBACK)


TIMES = np.linspace(0, 2, 20)
SAMPLES = 3 * np.exp(-1.5 * TIMES) + 0.01 * np.cos(40 * TIMES)


class Decay(jt.Linearization):
    sign = 1

    def __init__(self, point):
        self.point, curve = point, np.exp(-point[1] * TIMES)
        self.residual = point[0] * curve - SAMPLES
        self.jacobian = self.sign * np.column_stack([curve, -point[0] * TIMES * curve])
        self.cost = self.residual @ self.residual

    def gradient(self):
        return self.jacobian.T @ self.residual

    def normal(self, step):
        return self.jacobian.T @ (self.jacobian @ step)

    def move(self, step):
        return type(self)(self.point + step)


def decay_problem(model=None):
    plane = pymanopt.manifolds.Euclidean(2)
    cost = pymanopt.function.numpy(plane)(lambda point: Decay(point).cost)
    problem = pymanopt.Problem(plane, cost)
    if model:
        problem.linearize = model
    return problem


def test_gauss_newton_solves_a_users_own_problem():
    start = np.array([1.0, 5.0])
    result = jt.solve(decay_problem(Decay), initial_point=start)
    expected = scipy.optimize.least_squares(lambda p: Decay(p).residual, start).x
    assert result.converged
    assert_allclose(result.point, expected, rtol=1e-6)


def test_a_wrong_jacobian_stalls_and_is_not_called_converged():
    wrong = type("Wrong", (Decay,), {"sign": -1})
    with pytest.warns(jt.ConvergenceWarning, match="derivatives"):
        result = jt.solve(decay_problem(wrong), initial_point=np.ones(2))
    assert result.status is jt.Status.STALLED


def test_optimizers_say_what_a_problem_lacks():
    with pytest.raises(TypeError, match=r"linearize\(point\)"):
        jt.GaussNewton().run(decay_problem())
    with pytest.raises(TypeError, match="JointTriangularization"):
        jt.Jacobi().run(decay_problem(Decay))


@pytest.mark.parametrize("unknowns", [2, 120])  # The larger JᵀJ is not formed.
def test_a_badly_scaled_linearization_is_solved_before_it_counts_as_converged(unknowns):
    jacobian = np.diag(np.resize([1e8, 1.0], unknowns))

    class Steep(Decay):
        def __init__(self, point):
            self.point, self.jacobian = point, jacobian
            self.residual = jacobian @ (point - 1)
            self.cost = self.residual @ self.residual + 1e6

    start = np.resize([1 + 1e-12, 9], unknowns)
    result = jt.solve(decay_problem(Steep), initial_point=start)
    assert result.converged
    assert_allclose(result.point, 1, atol=0.01)


def test_an_exact_fit_is_converged_without_a_stated_rounding():
    class Exact(Decay):
        def __init__(self, point):
            super().__init__(point)
            self.residual += SAMPLES - np.exp(np.log(3) - 1.5 * TIMES)
            self.cost = self.residual @ self.residual

    result = jt.solve(decay_problem(Exact), initial_point=np.array([1.0, 5.0]))
    assert result.converged
    assert_allclose(result.point, [3, 1.5])


def test_a_shared_optimizer_keeps_its_logs_apart(problem):
    def run_again(state):
        if not inner:
            inner.append(None)
            inner.append(optimizer.run(problem))

    inner = []
    optimizer = jt.GaussNewton(verbosity=0, log_verbosity=1, callback=run_again)
    for result in (optimizer.run(problem, initial_point=np.eye(5)), inner[1]):
        assert result.log["iterations"]["iteration"] == [*range(result.iterations + 1)]

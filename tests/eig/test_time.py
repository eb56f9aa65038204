"""Limits on the time, and the work that calls may do. Nothing here is timed."""

import itertools
import threading

import families
import numpy as np
import pytest
from oracles import eigenvalue_error, orthogonality_defect

import jtri_manopt as jt
from benchmarks import cliffs, hard_inputs, worst_cases
from jtri_manopt._base import deadline
from jtri_manopt._base.status import Status, advised
from jtri_manopt._direct import check
from jtri_manopt.eig._fit import estimate
from jtri_manopt.optimizers import NoiseStop, _conjugate_gradients


class Ticks:
    """A clock that moves by one second whenever it is read."""

    def __init__(self):
        self._ticks = itertools.count()

    def perf_counter(self):
        return next(self._ticks)


@pytest.fixture
def ticking(monkeypatch):
    monkeypatch.setattr(deadline, "time", Ticks())


@pytest.fixture
def products(monkeypatch):
    """Count the inner iterations of all descents."""
    counted = []
    advance = _conjugate_gradients._Solver.advance

    def counting(solver):
        counted.append(None)
        return advance(solver)

    monkeypatch.setattr(_conjugate_gradients._Solver, "advance", counting)
    return counted


@pytest.mark.parametrize("is_pencil", [False, True])
def test_no_time_gives_the_start_and_a_warning(truth, is_pencil):
    b = np.eye(5) + 0.1 * np.eye(5, k=1) if is_pencil else None
    matrices = b @ truth.matrices if is_pencil else truth.matrices
    with pytest.warns(jt.ConvergenceWarning, match="raise max_time"):
        result = jt.joint_eig(matrices, b=b, max_time=0)
    assert result.status == "max-time"
    assert eigenvalue_error(result.eigenvalues, truth.eigenvalues) < 0.05
    assert np.isfinite(result.standard_errors).all()


@pytest.mark.parametrize("seconds", [None, 1e3, np.inf])
def test_enough_time_changes_nothing(truth, seconds):
    plain = jt.joint_eig(truth.matrices)
    assert (
        jt.joint_eig(truth.matrices, max_time=seconds).eigenvalues == plain.eigenvalues
    ).all()


def test_the_limit_covers_the_replicates(truth, ticking, capsys):
    noise = 1e-4 * np.random.default_rng(0).normal(size=(200, 4, 5, 5))
    options = {"replicates": truth.matrices + noise, "resampling": "bootstrap"}
    with pytest.warns(jt.ConvergenceWarning, match="time limit"):
        result = jt.joint_eig(truth.matrices, max_time=100, progress=True, **options)
    assert result.status == "max-time"
    assert "200/200" not in capsys.readouterr().err
    assert 5e-5 < np.median(result.standard_errors) < 5e-4


@pytest.mark.parametrize("optimizer", ["gauss-newton", "trust-regions", "jacobi"])
def test_the_limit_covers_all_runs_of_joint_schur(optimizer):
    matrices = jt.GroundTruth.random(12, 3, 30, 1e-2).matrices
    steps = []
    with pytest.warns(jt.ConvergenceWarning, match="max_time"):
        result = jt.joint_schur(
            matrices,
            order=lambda value: value[0].real,
            optimizer=optimizer,
            max_time=0,
            callback=steps.append,
        )
    assert result.status == "max-time"
    assert len(steps) <= 4
    assert orthogonality_defect(result.point) < 1e-13


def test_later_runs_get_only_the_time_that_is_left(ticking):
    matrices = jt.GroundTruth.random(12, 3, 30, 1e-2).matrices
    first_run = jt.joint_schur(matrices).iterations
    with pytest.warns(jt.ConvergenceWarning, match="max_time"):
        result = jt.joint_schur(
            matrices, order=np.arange(12)[::-1], max_time=first_run + 2
        )
    assert result.iterations <= 1


@pytest.mark.parametrize("solve", [jt.joint_eig, jt.joint_schur])
def test_nan_is_no_time(truth, solve):
    with pytest.raises(ValueError, match="max_time"):
        solve(truth.matrices, max_time=np.nan)


def test_a_deadline_ends_with_its_call_and_stays_in_its_thread():
    seen = []
    with deadline.time_limit(0):
        thread = threading.Thread(target=lambda: seen.append(deadline.is_overdue()))
        thread.start()
        thread.join()
        seen.append(deadline.is_overdue())
    assert [*seen, deadline.is_overdue()] == [False, True, False]


def test_no_warning_advises_an_option_that_joint_eig_lacks(monkeypatch):
    monkeypatch.setattr(estimate, "_MAX_ITERATIONS", 1)
    with pytest.warns(jt.ConvergenceWarning, match="iteration limit was reached$"):
        jt.joint_eig(jt.GroundTruth.random(6, 3, 30, 1e-2).matrices)
    assert advised(Status.MAX_ITERATIONS).endswith(
        "raise max_iterations or start closer"
    )


def test_the_rule_judges_three_steps_against_the_costs_own_scatter():
    stop = NoiseStop(freedom=200)  # The deviation is a tenth of the cost.
    assert stop.is_reached([5, 1.039, 1.008, 1.001, 1])
    assert not stop.is_reached([5, 1.041, 1.008, 1.001, 1])
    assert not stop.is_reached([1.002, 1.001, 1])
    assert not NoiseStop(freedom=0).is_reached([1.000003, 1.000002, 1.000001, 1])


@pytest.mark.parametrize("kind", [hard_inputs.convection, hard_inputs.multiple_roots])
@pytest.mark.slow
def test_hard_inputs_take_few_products(kind, products):
    matrices, _, values = hard_inputs.noisy_input(kind, 24, 1e-7, 0)
    assert eigenvalue_error(jt.joint_eig(matrices).eigenvalues, values) < 0.01
    assert len(products) < 3000


@pytest.mark.parametrize("seed", range(1, 5))
def test_joint_schur_leaves_the_valley_of_noisy_multiple_roots(seed):
    matrices = worst_cases.multiple_roots(np.random.default_rng(seed), 1e-4)
    result = jt.joint_schur(matrices)
    assert result.iterations < 30
    assert result.cost < 1.5 * 105 * 1e-4**2  # The residual has 105 degrees of freedom.


@pytest.mark.parametrize("seed", range(4))
def test_joint_schur_stays_stationary_under_heavy_noise(seed):
    matrices = families.with_noise(
        jt.GroundTruth.random(10, 3, 100, 0, rng=seed).matrices, 0.5, seed
    )
    result = jt.joint_schur(matrices)
    assert result.cost == pytest.approx(
        jt.joint_schur(matrices, tolerance=1e-12).cost, rel=1e-9
    )


@pytest.mark.parametrize("option", [{"tolerance": 1e-13}, {"min_gradient_norm": 1e-13}])
def test_a_tolerance_is_kept_whether_named_or_set_on_the_optimizer(option):
    matrices = worst_cases.multiple_roots(np.random.default_rng(1), 1e-4)
    named = jt.joint_schur(matrices, **option)
    on_instance = jt.joint_schur(matrices, optimizer=jt.GaussNewton(**option))
    assert on_instance.cost == named.cost
    assert named.cost < jt.joint_schur(matrices).cost


def test_the_check_does_not_try_each_matrix_on_all_the_others(monkeypatch):
    calls = []
    residuals = check.residuals
    monkeypatch.setattr(
        check, "residuals", lambda *a: calls.append(a[0].count) or residuals(*a)
    )
    truth = jt.GroundTruth.random(10, 400, 1e4, 0)
    assert (
        eigenvalue_error(jt.joint_eig(truth.matrices).eigenvalues, truth.eigenvalues)
        < 1e-9
    )
    assert calls.count(400) < 100


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_an_exact_triangular_pencil_takes_few_products(seed, products):
    slices, _ = cliffs.triangular_pencil(np.random.default_rng(seed), count=2)
    assert jt.joint_eig(slices[:-1], b=slices[-1]).backward_errors.max() < 0.01
    assert len(products) < 10_000


@pytest.mark.slow
def test_the_rule_costs_ill_conditioned_fits_little_accuracy(monkeypatch):
    truths = [jt.GroundTruth.random(20, 2, 1000, 1e-5, rng=seed) for seed in range(48)]

    def error(truth):
        found = jt.joint_eig(truth.matrices, order=truth.eigenvalues).eigenvalues
        return np.linalg.norm(found - truth.eigenvalues)

    stopped = np.array([error(truth) for truth in truths])
    monkeypatch.setattr(NoiseStop, "negligible_gain", lambda *_: 0.0)
    ratios = stopped / np.array([error(truth) for truth in truths])
    # Draws scatter both ways: the mean is 1.06 and the worst 1.65. A final fit that
    # stops as early as a start has a mean of 2.6.
    assert np.exp(np.log(ratios).mean()) < 1.15
    assert ratios.max() < 2

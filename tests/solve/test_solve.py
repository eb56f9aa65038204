import pickle

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import eigenvalue_error, random_orthogonal
from pymanopt.manifolds import SpecialOrthogonalGroup
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import jtri_manopt as jt
from jtri_manopt.solve import _registry

NAMES = [
    "gauss-newton",
    "trust-regions",
    "conjugate-gradient",
    "steepest-descent",
    "jacobi",
]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("scale", "dtype", "manifold"),
    [
        (1, float, None),
        (1e-100, float, None),
        (1e100, float, SpecialOrthogonalGroup(5)),
        (1e-6, complex, None),
    ],
)
def test_all_optimizers_reach_one_minimum_quietly(name, scale, dtype, manifold, capsys):
    matrices = scale * jt.GroundTruth.random(5, 4, dtype=dtype).matrices
    problem = jt.JointTriangularization(matrices, [1, 2, 3, 4], manifold)
    reference, result = jt.solve(problem, TrustRegions()), jt.solve(problem, name)
    assert result.converged
    assert result.cost == pytest.approx(reference.cost, rel=1e-8, abs=0)
    assert result.cost == pytest.approx(problem.cost(result.point), rel=1e-8, abs=0)
    assert_allclose(result.eigenvalues, reference.eigenvalues, atol=1e-6 * scale)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("name", NAMES)
def test_every_optimizer_calls_back_and_reports_an_early_stop(name, problem):
    seen = []

    def callback(state):
        seen.append(state)
        return state.iteration == 1

    start = random_orthogonal(5, 0)
    result = jt.solve(problem, name, initial_point=start, callback=callback)
    assert result.status is jt.Status.CALLBACK
    assert_allclose([s.cost for s in seen], [problem.cost(start), result.cost])
    with pytest.warns(jt.ConvergenceWarning, match="max_iterations"):
        result = jt.solve(problem, name, initial_point=start, max_iterations=2)
    assert result.status is jt.Status.MAX_ITERATIONS


def test_an_instance_keeps_its_settings_and_is_left_unchanged(problem):
    optimizer = ConjugateGradient(min_gradient_norm=1e-4, log_verbosity=1)
    before = dict(vars(optimizer))
    result = jt.solve(problem, optimizer)
    log = result.log["iterations"]
    assert vars(optimizer) == before
    assert log["gradient_norm"][-1] < 1e-4 < log["gradient_norm"][-2]
    assert log["cost"][0] == pytest.approx(problem.cost(problem.initial_point()))


def test_registered_optimizer_runs_by_name(problem):
    assert list(jt.OPTIMIZERS) == NAMES
    jt.register_optimizer("polak", lambda: ConjugateGradient("PolakRibiere"))
    try:
        result = jt.solve(problem, "polak")
        with pytest.raises(ValueError, match="replace=True"):
            jt.register_optimizer("polak", TrustRegions)
    finally:
        del _registry._FACTORIES["polak"]
    assert result.log["optimizer_parameters"]["beta_rule"] == "PolakRibiere"
    assert result.converged


def test_certificates_are_kept_and_a_failing_one_loses_nothing(problem):
    def trace(problem, result):
        return result.eigenvalues.sum(axis=1)

    def broken(problem, result):
        raise KeyError("oops")

    with pytest.warns(RuntimeWarning, match="'broken' failed.*oops"):
        result = jt.solve(problem, certificates=[trace, broken, trace])
    assert result.converged
    assert list(result.certificates) == ["trace", "broken", "trace_2"]
    assert_allclose(result.certificates["trace_2"], np.einsum("nii", problem.matrices))
    assert not result.certificates["broken"].valid


@pytest.mark.slow
def test_problems_and_results_pass_through_joblib(problem):
    jobs = (joblib.delayed(jt.solve)(problem, name) for name in NAMES[:3])
    for result in joblib.Parallel(n_jobs=2)(jobs):
        clone = pickle.loads(pickle.dumps(result))
        assert clone.status is jt.Status.CONVERGED
        assert_allclose(clone.eigenvalues, jt.solve(problem).eigenvalues, atol=1e-6)


@given(st.integers(1, 12), st.integers(2, 30), st.integers(0, 999))
def test_planted_eigenvalues_are_recovered(size, count, seed):
    truth = jt.GroundTruth.random(size, count, sigma=1e-6, rng=seed)
    result = jt.joint_schur(truth.matrices)
    assert result.converged
    assert eigenvalue_error(result.eigenvalues, truth.eigenvalues) < 1e-5
    rotated = result.point.T @ truth.matrices @ result.point
    assert_allclose(result.triangular, rotated, atol=1e-12)


@given(st.integers(0, 999))
def test_minimum_follows_a_change_of_basis_and_a_mixing_of_matrices(seed):
    matrices = jt.GroundTruth.random(5, 4, rng=seed).matrices
    result = jt.joint_schur(matrices)
    basis, mixing = random_orthogonal(5, seed), random_orthogonal(4, seed)
    changed = np.tensordot(mixing, basis @ matrices @ basis.T, 1)
    again = jt.joint_schur(changed, initial_point=basis @ result.point)
    assert again.cost == pytest.approx(result.cost, rel=1e-9)


def test_zero_weight_ignores_a_matrix(truth):
    outlier = np.random.default_rng(0).normal(size=(1, 5, 5))
    matrices = np.concatenate([truth.matrices, outlier])
    result = jt.joint_schur(matrices, weights=[1, 1, 1, 1, 0])
    assert eigenvalue_error(result.eigenvalues[:4], truth.eigenvalues) < 5e-3
    assert_allclose(result.triangular[4], result.point.T @ outlier[0] @ result.point)


def test_same_call_same_answer_without_global_random_state(truth):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, second = jt.joint_schur(truth.matrices), jt.joint_schur(truth.matrices)
    assert_array_equal(first.point, second.point)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002

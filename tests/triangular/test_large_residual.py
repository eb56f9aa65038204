"""Quasi-Newton steps lead to the minima that other methods find."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtri_manopt as jt
from benchmarks.applications import lagged_covariances, resonances, simulated_eeg
from jtri_manopt._base.linalg import gaussian
from jtri_manopt.optimizers._linearization import rough_model


@pytest.mark.parametrize("signals", [simulated_eeg, resonances])
def test_lagged_covariances_reach_jacobis_minimum(signals):
    matrices = lagged_covariances(signals(np.random.default_rng(0), 20, 4000))
    ours = jt.joint_schur(matrices)
    theirs = jt.joint_schur(matrices, optimizer="jacobi")
    assert ours.converged
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-9)
    assert ours.iterations < 10 < ours.cost_evaluations


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.booleans(), st.booleans(), st.integers(-100, 100))
def test_unrelated_matrices_descend_to_a_stationary_point(
    seed, is_complex, is_hermitian, exponent
):
    matrices = gaussian(np.random.default_rng(seed), (3, 19, 19), is_complex)
    matrices += is_hermitian * matrices.conj().swapaxes(1, 2)
    costs, problem = [], jt.JointTriangularization(matrices * 10.0**exponent)
    result = jt.solve(problem, callback=lambda state: costs.append(state.cost))
    assert result.converged
    assert (np.diff(costs) < 0).all()
    pulled = result.point.conj().T @ jt.euclidean_gradient(result.point, matrices)
    assert np.linalg.norm(pulled - pulled.conj().T) < 1e-4 * np.linalg.norm(pulled)


@pytest.mark.parametrize("symmetric", [False, True])
def test_each_pair_is_scaled_by_its_second_difference(symmetric):
    matrices = jt.GroundTruth.random(20, 30, 3, 3.0, symmetric=symmetric).matrices
    problem = jt.JointTriangularization(matrices)
    model = problem.linearize(jt.solve(problem).point)
    curvatures = 1 / rough_model(model).solve(np.ones((20, 20)))
    for pair in [(1, 0), (19, 0), (12, 7), (19, 18)]:
        step = np.zeros((20, 20))
        step[pair] = 1e-4
        bend = model.move(step).cost + model.move(-step).cost - 2 * model.cost
        assert curvatures[pair] == pytest.approx(bend / 2e-8, rel=0.01)

"""The first p columns only, on Stiefel(d, p)."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import eigenvalue_error, random_orthogonal
from pymanopt.manifolds import Stiefel

import jtri_manopt as jt
from jtri_manopt import certificates


def planted(size, columns, count, noise, seed):
    rng, basis = np.random.default_rng(seed), random_orthogonal(size, seed)
    blocks = rng.normal(size=(count, size, size))
    blocks[..., :columns] = np.triu(blocks)[..., :columns]
    matrices = basis @ blocks @ basis.T + noise * rng.normal(size=blocks.shape)
    problem = jt.JointTriangularization(matrices, manifold=Stiefel(size, columns))
    return problem, basis[:, :columns], np.einsum("nii->ni", blocks)[:, :columns]


@given(st.integers(1, 4), st.booleans(), st.integers(0, 999))
def test_derivatives_match_autograd_off_the_manifold_too(columns, is_complex, seed):
    rng = np.random.default_rng(seed)
    draw = rng.normal(size=(5, 5, 5)) + (is_complex and 1j * rng.normal(size=(5, 5, 5)))
    matrices, (point, direction) = draw[:3], draw[3:, :, :columns]
    weights = rng.random(3)

    def plain(u):
        residuals = [m @ u - u @ anp.triu(anp.conj(u).T @ m @ u) for m in matrices]
        return weights @ anp.array([anp.sum(anp.abs(r) ** 2) for r in residuals])

    def gradient(u):
        return np.conj(autograd.grad(plain)(u))

    ahead, behind = (gradient(point + h * direction) for h in (1e-6, -1e-6))
    assert_allclose(jt.cost(point, matrices, weights), plain(point))
    assert_allclose(jt.euclidean_gradient(point, matrices, weights), gradient(point))
    hessian = jt.euclidean_hessian(point, direction, matrices, weights)
    assert_allclose(hessian, (ahead - behind) / 2e-6, atol=1e-7 * abs(hessian).max())


def test_the_model_is_the_costs_expansion():
    problem, point, _ = planted(6, 3, 3, 0.3, 0)
    model = problem.linearize(point)
    step = 1e-4 * np.tril(np.random.default_rng(1).normal(size=(6, 3)), -1)
    ahead, behind = model.move(step).cost, model.move(-step).cost
    assert model.cost * model.residual_unit**2 == pytest.approx(problem.cost(point))
    assert (ahead - behind) / 4 == pytest.approx(np.vdot(model.gradient(), step), 1e-5)
    curvature = (ahead + behind) / 2 - model.cost
    assert curvature == pytest.approx(np.vdot(step, model.hessian(step)), 1e-4)
    exact = planted(6, 3, 3, 0, 0)[0].linearize(point)
    assert_allclose(exact.normal(step), exact.hessian(step), atol=1e-15)


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    ("size", "columns", "count"), [(8, 1, 2), (10, 4, 3), (30, 5, 4)]
)
def test_a_planted_flag_is_found(size, columns, count, noise):
    for seed in range(5):
        problem, flag, values = planted(size, columns, count, noise, seed)
        result = jt.solve(problem)
        assert result.converged
        assert result.cost <= problem.cost(flag) + 1e-24
        assert (
            scipy.linalg.subspace_angles(result.point, flag).max() < 30 * noise + 1e-10
        )
        assert eigenvalue_error(result.eigenvalues, values) < 30 * noise + 1e-10


@pytest.mark.parametrize("name", ["trust-regions", "conjugate-gradient"])
def test_pymanopts_optimizers_reach_the_same_minimum(name):
    problem, _, _ = planted(7, 3, 3, 0.02, 0)
    result = jt.solve(problem, name)
    assert result.converged
    assert result.cost == pytest.approx(jt.solve(problem).cost, rel=1e-7)


def test_certificates_decline_with_a_reason(truth):
    problem = jt.JointTriangularization(truth.matrices, manifold=Stiefel(5, 2))
    callbacks = [
        certificates.Enclosure(1e-3),
        certificates.Sharp(),
        certificates.APosteriori(),
        certificates.APriori(truth),
        certificates.Convergence(truth),
        certificates.LocalMinimum(),
    ]
    for record in jt.solve(problem, certificates=callbacks).certificates.values():
        assert not record.valid
        assert "all d columns" in record.reason

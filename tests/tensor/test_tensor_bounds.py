import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jtri_manopt as jt
from benchmarks.common import matching
from jtri_manopt import certificates as cert
from jtri_manopt import tensor as tt
from jtri_manopt._base.linalg import gaussian

SHAPES = [(4, 4), (7, 3), (3, 1)]


def planted(count, rank, sigma, is_complex=False, seed=0):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(gaussian(rng, (count, rank), is_complex))[0]
    components = basis + 0.1 * gaussian(rng, basis.shape, is_complex)
    noise = gaussian(rng, (count,) * 3, is_complex)
    return tt.TensorTruth(components, noise / np.linalg.norm(noise), sigma)


def errors(bound, truth, theta):
    normalized = truth.components / (theta @ truth.components)
    order = matching(bound.center, normalized)
    roots = np.exp(2j * np.pi / 3 * np.arange(3))[:, None, None]
    turned = np.abs(bound.components[:, order] * roots - truth.components)
    best = turned[turned.sum(axis=1).argmin(axis=0), :, range(len(order))].T
    return order, np.abs(bound.center[:, order] - normalized), best


def test_observable_matrices_follow_the_definition():
    tensor = planted(4, 4, 1e-2).tensor
    found = tt.observable_matrices(tensor, theta=np.ones(4))
    np.testing.assert_allclose(found, tensor @ np.linalg.inv(tensor.sum(axis=0)))
    left, _, right = np.linalg.svd(tensor.sum(axis=0))
    slices = left[:, :2].T @ tensor @ right[:2].T
    found = tt.observable_matrices(tensor, 2, np.ones(4))
    np.testing.assert_allclose(found, slices @ np.linalg.inv(slices.sum(axis=0)))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("ones", [False, True])
def test_components_come_with_scale_and_sign(shape, ones):
    components = planted(*shape, 0).components * np.geomspace(-1, -9, shape[1])
    theta = np.ones(shape[0]) if ones else None
    problem = tt.ObservableProblem(tt.TensorTruth(components).tensor, shape[1], theta)
    problem = pickle.loads(pickle.dumps(problem))
    found = problem.components(jt.solve(problem))
    np.testing.assert_allclose(found[:, matching(found, components)], components)


def test_default_theta_copes_with_columns_that_sum_to_zero():
    components = np.linalg.qr(np.vander(np.arange(12.0), increasing=True))[0]
    truth = tt.TensorTruth(components)
    with pytest.raises(ValueError, match="orthogonal to one"):
        tt.ObservableProblem(truth.tensor, theta=np.ones(12))
    # No unit θ does better than 1/√12 on orthonormal columns.
    theta = tt.ObservableProblem(truth.tensor).theta
    assert np.abs(theta @ components).min() > 0.5 / 12**0.5


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_lemma_3_leaves_an_error_of_second_order(shape, is_complex):
    remainders = []
    for sigma in (1e-4, 1e-5):
        truth = planted(*shape, sigma, is_complex)
        problem = tt.ObservableProblem(truth.tensor, shape[1], np.arange(shape[0]) + 1)
        clean, first = truth.expansion(problem)
        remainders.append(np.linalg.norm(problem.matrices - clean - sigma * first))
        np.testing.assert_allclose(
            clean, truth.ground_truth(problem).clean_matrices, atol=1e-12
        )
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.02)


@given(st.sampled_from(SHAPES), st.sampled_from([1e-3, 1, 1e3]), st.integers(0, 999))
def test_lemma_3_bounds_hold_for_any_theta(shape, length, seed):
    truth = planted(*shape, 1e-6, seed=seed)
    theta = length * np.random.default_rng(seed + 1).standard_normal(shape[0])
    problem = tt.ObservableProblem(truth.tensor, shape[1], theta)
    pairs = zip(truth.expansion(problem), truth.expansion_bounds(problem), strict=True)
    for matrices, bound in pairs:
        assert np.linalg.norm(matrices, axis=(1, 2)).max() <= bound * (1 + 1e-9)


def test_theorem_5_is_the_corrected_formula():
    truth = planted(4, 4, 1e-7)
    problem = tt.ObservableProblem(truth.tensor, theta=np.ones(4))
    z, kappa = truth.components, np.linalg.cond(truth.components)
    least, columns = np.abs(z.sum(axis=0)).min(), (z / z.sum(axis=0)).T
    gamma = min(
        np.mean((columns[i] - columns[j]) ** 2) for i in range(4) for j in range(i)
    )
    m = 4 * kappa**2 * np.abs(z).max() / least
    w = 2 * kappa**2 / np.linalg.norm(z, 2) ** 2 / least * (1 + m)
    bound = tt.APrioriComponents(truth)(problem, jt.solve(problem))
    assert (bound.matrix_bound, bound.noise_bound) == pytest.approx((m, w))
    expected = 4e-7 * 12**0.5 * kappa**4 / gamma * m**2 * w + 1e-7 * w
    np.testing.assert_allclose(bound.radius, expected)


@given(
    st.sampled_from(SHAPES),
    st.sampled_from([0, 1e-9, 1e-5]),
    st.booleans(),
    st.integers(0, 99),
)
def test_bounds_hold(shape, sigma, is_complex, seed):
    truth = planted(*shape, sigma, is_complex, seed)
    problem = tt.ObservableProblem(truth.tensor, shape[1])
    classes = (cert.APosteriori, cert.Sharp, cert.Enclosure)
    callbacks = [tt.APosterioriComponents(sigma, using) for using in classes]
    result = jt.solve(problem, certificates=[*callbacks, tt.APrioriComponents(truth)])
    for bound in result.certificates.values():
        assert (bound.valid, bound.kind) == (True, "first-order")
        order, normalized, scaled = errors(bound, truth, problem.theta)
        assert (normalized <= bound.radius[:, order]).all()
        assert (scaled <= bound.component_radius[:, order]).all()
        json.dumps(bound.to_dict(), allow_nan=False)
    tight = result.certificates["a_posteriori_components_3"]
    assert tight.component_radius.max() < 500 * sigma + 1e-10


@pytest.mark.parametrize("is_complex", [False, True])
def test_matrix_noise_levels_are_close_to_the_worst_case(is_complex):
    components = planted(3, 3, 0, is_complex).components
    problem = tt.ObservableProblem(tt.TensorTruth(components).tensor)
    bound = tt.APosterioriComponents(1e-7)(problem, jt.solve(problem))
    units = np.eye(27).reshape(27, 3, 3, 3)
    images = [tt.TensorTruth(components, e).expansion(problem)[1] for e in units]
    worst = np.linalg.norm(np.reshape(images, (27, 3, 9)), 2, axis=(0, 2))
    np.testing.assert_allclose(bound.sigma, 1e-7 * worst, rtol=1e-4)


def test_bounds_that_do_not_apply_are_infinite():
    truth = tt.TensorTruth(planted(4, 4, 0).components, np.ones((4, 4, 4)), 0.1)
    problem = tt.ObservableProblem(truth.tensor)
    result = jt.solve(problem)
    for callback, reason in [
        (tt.APrioriComponents(truth), "too large"),
        (tt.APosterioriComponents(1.0), "too large"),
        (tt.APosterioriComponents(1e-9), "too small"),
    ]:
        bound = callback(problem, result)
        assert not bound.valid
        assert reason in bound.reason
        assert np.isinf([bound.radius, bound.component_radius]).all()


@pytest.mark.parametrize(("rank", "sigma"), [(3, 0), (1, 1e-3)])
def test_rank_one_is_refused_if_the_tensor_refutes_it(rank, sigma):
    problem = tt.ObservableProblem(planted(5, rank, sigma).tensor, 1)
    bound = tt.APosterioriComponents(1e-6)(problem, jt.solve(problem))
    assert "too small" in bound.reason
    assert np.isinf(bound.component_radius).all()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("scale", [1e-33, 1, 1e33])
@pytest.mark.parametrize("length", [1e-120, 1, 1e120])
def test_bounds_hold_at_rounding_level(length, scale, is_complex):
    for seed in range(5):
        truth = tt.TensorTruth(scale * planted(3, 3, 0, is_complex, seed).components)
        problem = tt.ObservableProblem(truth.tensor, theta=[length, 0, 0])
        bound = tt.APosterioriComponents(0, cert.Sharp)(problem, jt.solve(problem))
        order, normalized, scaled = errors(bound, truth, problem.theta)
        assert (normalized <= bound.radius[:, order]).all()
        assert (scaled <= bound.component_radius[:, order]).all()
        assert bound.component_radius.max() < 1e-5 * scale


def test_bad_input(problem):
    truth = planted(4, 3, 1e-6)
    for call, error, message in [
        (lambda: tt.ObservableProblem(truth.clean_tensor), ValueError, "rank below 4"),
        (lambda: tt.ObservableProblem(truth.tensor, 5), ValueError, "at most 4"),
        (lambda: tt.ObservableProblem(truth.tensor, 3, [1]), ValueError, "theta"),
        (lambda: tt.ObservableProblem(truth.noise), ValueError, "not symmetric"),
        (lambda: tt.TensorTruth(np.ones((3, 2))), ValueError, "dependent"),
        (lambda: tt.APosterioriComponents(1)(problem, np.eye(5)), TypeError, "tensor"),
        (lambda: tt.APosterioriComponents(1, cert.Sharp(1)), TypeError, "class"),
        (
            lambda: truth.expansion(tt.ObservableProblem(truth.clean_tensor, 3)),
            ValueError,
            "not truth.tensor",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()

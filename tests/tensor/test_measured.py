"""cp with gaps, higher orders and high ranks, and on measured data."""

import pickle

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import tensorly
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from tensorly.cp_tensor import cp_mode_dot, cp_permute_factors
from tensorly.decomposition import parafac

import jtri_manopt as jt
from benchmarks.tensors import measured_tensors
from jtri_manopt.tensor._cp.refine import ObservedTensor


def planted(shape, rank, seed=0, is_complex=False):
    rng = np.random.default_rng(seed)
    draws = [rng.normal(size=(2, length, rank)) for length in shape]
    factors = [a + 1j * b if is_complex else a for a, b in draws]
    return tensorly.cp_to_tensor((None, factors)), factors


@pytest.mark.parametrize("share", [0, 0.3, 0.7])
@pytest.mark.parametrize("shape", [(3, 4, 2), (3, 2, 4, 2), (2, 3, 2, 2, 3)], ids=str)
def test_the_model_matches_autograd(shape, share):
    rng = np.random.default_rng(0)
    missing = rng.random(shape) < share
    tensor = rng.normal(size=shape) * ~missing
    model = ObservedTensor.of(tensor, missing if share else None).model(
        planted(shape, 2)[1]
    )
    point, axes = np.vstack(model.point), "abcde"[: len(shape)]

    def residuals(x):
        factors = anp.split(x, np.cumsum(shape)[:-1])
        fit = anp.einsum(",".join(a + "r" for a in axes) + "->" + axes, *factors)
        return ((fit - tensor) * ~missing).ravel()

    def half_cost(x):
        return anp.sum(residuals(x) ** 2) / 2

    jacobian = autograd.jacobian(residuals)(point).reshape(tensor.size, -1)
    # A step in the range of Jᵀ holds none of the rescalings.
    step = (rng.normal(size=tensor.size) @ jacobian).reshape(point.shape)
    assert model.cost == pytest.approx(2 * half_cost(point))
    assert_allclose(model.gradient(), autograd.grad(half_cost)(point))
    assert_allclose(model.normal(step).ravel(), jacobian @ step.ravel() @ jacobian)
    assert_allclose(
        model.hessian(step), autograd.hessian_vector_product(half_cost)(point, step)
    )


@given(
    st.lists(st.integers(3, 5), min_size=3, max_size=5),
    st.sampled_from([0, 0.15]),
    st.booleans(),
    st.integers(0, 999),
)
def test_any_order_is_completed_from_what_is_observed(shape, share, is_complex, seed):
    tensor, _ = planted(shape, 2, seed, is_complex)
    observed = np.random.default_rng(seed).random(shape) >= share
    fit = jt.cp(np.where(observed, tensor, np.nan), 2)
    assert (fit.converged, fit.shape) == (True, tuple(shape))
    assert_allclose(fit.to_tensor(), tensor, atol=1e-8)
    assert fit.missing_share == pytest.approx(1 - observed.mean())


def test_the_three_ways_to_mark_gaps_agree_and_the_error_skips_them():
    rng = np.random.default_rng(0)
    tensor = planted((8, 7, 20), 3)[0] + 0.1 * rng.normal(size=(8, 7, 20))
    observed = rng.random(tensor.shape) > 0.4
    fit = jt.cp(np.where(observed, tensor, np.nan), 3)
    for other in (
        jt.cp(np.where(observed, tensor, np.inf), 3, mask=observed.astype(float)),
        jt.cp(np.ma.array(tensor, mask=~observed), 3),
    ):
        assert_allclose(other.weights, fit.weights)
    misfit = (fit.to_tensor() - tensor)[observed]
    expected = np.linalg.norm(misfit) / np.linalg.norm(tensor[observed])
    assert fit.relative_error == pytest.approx(expected)
    assert f"{1 - observed.mean():.1%}" in repr(pickle.loads(pickle.dumps(fit)))


@pytest.mark.parametrize("case", ["rank too high", "two islands", "a lone entry"])
def test_gaps_that_the_rest_does_not_determine(case):
    i, j, k = np.indices((10, 10, 10))
    observed = {
        "rank too high": np.random.default_rng(0).random(i.shape) > 0.3,
        "two islands": (i < 5) == (j < 5),
        "a lone entry": (i > 0) | (j + k == 0),
    }[case]
    with pytest.warns(RuntimeWarning, match="do not determine"):
        jt.cp(planted(i.shape, 3)[0], 5 if "rank" in case else 3, mask=observed)


def test_a_symmetric_tensor_with_gaps():
    tensor = tensorly.cp_to_tensor((None, planted((6, 6, 6), 2)[1][:1] * 3))
    observed = np.random.default_rng(0).random(tensor.shape) > 0.2
    assert_allclose(
        jt.cp(tensor, 2, True, mask=observed).to_tensor(), tensor, atol=1e-9
    )


@pytest.mark.parametrize(
    ("shape", "rank"), [((5, 5, 5), 7), ((4, 4, 30), 6), ((3, 3, 3, 3), 5)], ids=str
)
def test_a_rank_above_the_dimensions(shape, rank):
    for seed in range(3):
        assert jt.cp(planted(shape, rank, seed)[0], rank).relative_error < 1e-10


@pytest.mark.parametrize(
    ("name", "rank", "best"),
    [
        ("COVID-19", 4, 0.434653),
        ("kinetic", 4, 0.028604),
        ("sugar", 4, 0.031241),
        ("bread", 5, 0.372380),
    ],
)
@pytest.mark.slow
def test_the_best_known_fits_of_measured_data(name, rank, best, shared_file):
    paths = [shared_file(f"{name}.npz")] if name in ("sugar", "bread") else []
    fit = jt.cp(measured_tensors(paths)[name], rank)
    assert fit.converged
    assert fit.relative_error == pytest.approx(best, rel=1e-4)


def test_real_divergence_ends_with_bounded_terms_and_nearly_the_least_error():
    tensor = measured_tensors([])["COVID-19"]
    with pytest.warns(jt.ConvergenceWarning, match="diverge"):
        fit = jt.cp(tensor, 3)
    further = tensorly.cp_to_tensor(parafac(tensor, 3, init=fit, n_iter_max=500, tol=0))
    norm = np.linalg.norm(tensor)
    assert fit.weights[0] < 10 * norm
    assert fit.relative_error < (1 + 1e-4) * np.linalg.norm(further - tensor) / norm


def test_tensorly_multiplies_and_permutes_the_result():
    tensor, _ = planted((4, 5, 6), 3)
    matrix, fit = np.arange(10.0).reshape(2, 5), jt.cp(tensor, 3)
    permuted, _ = cp_permute_factors(jt.cp(tensor, 3).to_tensorly(), fit)
    assert_allclose(tensorly.cp_to_tensor(permuted), tensor)
    for copy in (True, False):
        product = cp_mode_dot(fit, matrix, 1, copy=copy)
        assert_allclose(tensorly.cp_to_tensor(product), matrix @ tensor)
    assert np.isnan(fit.relative_error)

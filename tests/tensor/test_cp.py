import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.io
import tensorly
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from tensorly.decomposition import parafac
from tensorly.metrics import congruence_coefficient

import jtri_manopt as jt
from jtri_manopt._base.linalg import gaussian
from jtri_manopt.tensor._cp import search
from jtri_manopt.tensor._cp.model import CPModel
from jtri_manopt.tensor._cp.noise import fitted_noise


def outer(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors * (3 // len(factors)))


def planted(shape, rank, noise=0.0, is_complex=False, seed=0):
    """Three dimensions give a general tensor, one a symmetric tensor."""
    rng = np.random.default_rng(seed)
    factors = [gaussian(rng, (length, rank), is_complex) for length in shape]
    tensor = outer(*factors)
    return tensor + noise * gaussian(rng, tensor.shape, is_complex), factors


def congruence(found, expected):
    found, expected = (f / np.linalg.norm(f, axis=0) for f in (found, expected))
    return np.abs(found.conj().T @ expected).max(axis=0).min()


def error_of(fit, tensor):
    return np.linalg.norm(fit.to_tensor() - tensor) / np.linalg.norm(tensor)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(5, 2, 4), (5,)])
def test_model_matches_a_dense_jacobian(shape, is_complex):
    tensor, _ = planted(shape, 3, 1.0, is_complex)
    model = CPModel(tensor, planted(shape, 3, 0, is_complex, seed=1)[1])
    point = np.vstack(model.point)

    def residual(x):
        return (outer(*np.split(x, np.cumsum(shape)[:-1])) - tensor).ravel()

    units = 1e-5 * np.eye(point.size).reshape(-1, *point.shape)
    jacobian = np.array([residual(point + e) - residual(point - e) for e in units]).T
    jacobian /= 2e-5
    assert model.cost == pytest.approx(np.linalg.norm(residual(point)) ** 2)
    np.testing.assert_allclose(
        model.gradient().ravel(), jacobian.conj().T @ residual(point), atol=1e-6
    )
    # A step in the range of Jᴴ holds none of the rescalings.
    step = jacobian.conj().T @ gaussian(
        np.random.default_rng(2), tensor.size, is_complex
    )
    image = (jacobian.conj().T @ (jacobian @ step)).reshape(point.shape)
    step = step.reshape(point.shape)
    np.testing.assert_allclose(model.normal(step), image, rtol=1e-6)
    np.testing.assert_allclose(model.precondition(image + step, 1.0), step, rtol=1e-5)
    h = 1e-4 / np.linalg.norm(step)
    bend = (
        model.move(h * step).cost + model.move(-h * step).cost - 2 * model.cost
    ) / h**2
    assert np.vdot(step, model.hessian(step)).real == pytest.approx(bend / 2, rel=1e-4)


def test_exact_cubes_of_full_rank():
    for seed in range(100):
        tensor, factors = planted((8, 8, 8), 8, seed=seed)
        fit = jt.cp(tensor, 8)
        assert fit.converged
        assert error_of(fit, tensor) < 1e-10
        assert min(map(congruence, fit.factors, factors)) > 1 - 1e-12


@given(
    st.tuples(*[st.integers(2, 9)] * 3),
    st.booleans(),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_shape_is_recovered_in_normal_form(shape, is_complex, refine, seed):
    rank = 1 + seed % sorted(shape)[1]
    tensor, factors = planted(shape, rank, 0, is_complex, seed)
    tensor.flags.writeable = False
    fit = jt.cp(tensor, rank, refine=refine)
    assert error_of(fit, tensor) < 1e-9
    assert min(map(congruence, fit.factors, factors)) > 1 - 1e-9
    assert (np.diff(fit.weights) <= 0).all()
    for factor in fit.factors:
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
    for factor in fit.factors[:2]:
        np.testing.assert_allclose(factor.real.max(axis=0), np.abs(factor).max(axis=0))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(("size", "rank"), [(6, 6), (12, 4), (3, 1)])
def test_symmetric(size, rank, refine, is_complex):
    tensor, (columns,) = planted((size,), rank, 0, is_complex)
    fit = jt.cp(tensor, rank, symmetric=True, refine=refine)
    assert error_of(fit, tensor) < 1e-10
    assert congruence(fit.factors[0], columns) > 1 - 1e-10
    assert all(np.array_equal(fit.factors[0], factor) for factor in fit.factors)
    leading = fit.factors[0][np.abs(fit.factors[0]).argmax(axis=0), range(rank)]
    assert not is_complex or (np.abs(np.angle(leading)) <= np.pi / 3 + 1e-12).all()


@pytest.mark.parametrize("shape", [(7, 5, 6), (6,)])
def test_refinement_reaches_the_least_squares_optimum(shape):
    tensor, factors = planted(shape, 3, 0.02)
    cuts = np.cumsum(shape)[:-1]
    best = least_squares(
        lambda x: (outer(*np.split(x.reshape(-1, 3), cuts)) - tensor).ravel(),
        np.vstack(factors).ravel(),
        ftol=1e-14,
    )
    fit, rough = (jt.cp(tensor, 3, len(shape) == 1, refine) for refine in (True, False))
    optimum = np.linalg.norm(best.fun) / np.linalg.norm(tensor)
    assert fit.relative_error == pytest.approx(optimum, rel=1e-9)
    assert rough.relative_error == pytest.approx(error_of(rough, tensor))
    assert optimum < rough.relative_error < 3 * optimum


def test_large_rank_is_no_worse_than_als_from_the_truth():
    tensor, factors = planted((20, 25, 18), 15, 0.1)
    als = parafac(tensor, 15, init=(np.ones(15), factors), n_iter_max=200, tol=1e-12)
    fit = jt.cp(tensor, 15)
    assert fit.converged
    difference = fit.to_tensor() - tensorly.cp_to_tensor(als)
    assert np.linalg.norm(difference) < 1e-6 * np.linalg.norm(tensor)


@pytest.mark.parametrize("mode", range(3))
def test_a_mode_with_dependent_columns_is_the_one_sliced(mode):
    _, factors = planted((6, 6, 6), 4)
    factors[mode] = factors[mode][:, :2] @ factors[0][:2]
    assert jt.cp(outer(*factors), 4, refine=False).relative_error < 1e-11


def test_a_faint_component_is_found():
    _, factors = planted((9, 30, 8), 3)
    fit = jt.cp(outer(factors[0] * [1, 1, 1e-9], *factors[1:]), 3)
    assert min(map(congruence, fit.factors, factors)) > 1 - 1e-6


@pytest.mark.parametrize("scale", [1e-200, 1e-15, 1e15, 1e200])
def test_scale(scale):
    tensor, _ = planted((6, 5, 4), 3, 0.01)
    fit, scaled = jt.cp(tensor, 3), jt.cp(tensor * scale, 3)
    np.testing.assert_allclose(scaled.weights / scale, fit.weights, rtol=1e-6)
    assert scaled.relative_error == pytest.approx(fit.relative_error)


@pytest.mark.parametrize(
    ("tensor", "rank", "true_rank", "symmetric"),
    [
        (np.ones((2, 3, 4), int), 2, 1, False),
        (np.ones((3, 3, 3)), 3, 1, True),
        (np.zeros((2, 3, 4)), 3, 0, False),
        (np.zeros((2, 2, 2)), 1, 0, True),
        (planted((40, 2, 6), 2)[0], 5, 2, False),
        (planted((7, 7, 7), 3, is_complex=True)[0], 4, 3, False),
    ],
)
def test_rank_above_the_true_one(tensor, rank, true_rank, symmetric):
    with pytest.warns(RuntimeWarning, match=f"its rank is {true_rank}"):
        fit = jt.cp(tensor, rank, symmetric)
    assert fit.converged
    assert (len(fit.weights), np.count_nonzero(fit.weights)) == (rank, true_rank)
    np.testing.assert_allclose(fit.to_tensor(), tensor, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(fit.factors[0], axis=0), 1)


def test_rank_above_what_the_slices_span():
    tensor = np.arange(60).reshape(3, 4, 5)
    with pytest.warns(RuntimeWarning, match="may not be unique"):
        assert error_of(jt.cp(tensor, 3), tensor) < 1e-12


W_STATE = np.array([[[0, 1], [1, 0]], [[1, 0], [0, 0]]])
ROTATIONS = np.array([[[1, 0], [0, 1]], [[0, 1], [-1, 0]]])


@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (np.arange(24).reshape(3, 4, 2), {}),
        (np.arange(24).reshape(3, 4, 2), {"refine": False}),
        (np.arange(24).reshape(2, 3, 4), {}),
        (W_STATE, {}),
        (W_STATE, {"refine": False}),
        (W_STATE + 0j, {}),
        (W_STATE, {"symmetric": True}),
        (ROTATIONS, {}),
    ],
)
@pytest.mark.slow
def test_no_best_fit(tensor, options):
    with pytest.warns(jt.ConvergenceWarning, match="diverge"):
        fit = jt.cp(tensor, 2, **options)
    assert (fit.status, fit.converged) == ("diverging", False)
    assert fit.iterations < 500
    assert fit.relative_error == pytest.approx(error_of(fit, tensor), abs=1e-8)


@pytest.mark.parametrize("seed", [2, 4, 7])
def test_large_cancellation_at_a_true_minimum_is_no_divergence(seed):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(8, 3)) for _ in range(3)]
    for factor in factors:
        factor[:, 1] = factor[:, 0] + 0.01 * rng.normal(size=8)
    tensor, noise = (
        outer(factors[0] * [1, -1, 0.01], *factors[1:]),
        rng.normal(size=(8, 8, 8)),
    )
    noise *= 1e-4 * np.linalg.norm(tensor) / np.linalg.norm(noise)
    fit = jt.cp(tensor + noise, 3)
    assert fit.converged
    assert fit.relative_error < 1e-4


@pytest.mark.slow
def test_two_terms_that_become_one_are_not_a_fit():
    for seed in range(3):
        with pytest.warns(jt.ConvergenceWarning, match="diverge"):
            assert jt.cp(W_STATE, 2, symmetric=True, rng=seed).relative_error < 0.7


def test_complex_factors_fit_where_real_ones_cannot():
    assert jt.cp(ROTATIONS + 0j, 2).relative_error < 1e-14


def test_a_saddle_is_left():
    assert jt.cp(W_STATE, 1).relative_error == pytest.approx(5**0.5 / 3)
    # The leading singular vector e_1 sees none of this tensor.
    triple = np.abs(np.cross(np.eye(3)[:, None], np.eye(3)))
    fit = jt.cp(triple, 1, symmetric=True)
    assert fit.relative_error == pytest.approx(7**0.5 / 3)


def test_a_run_that_rounding_ends_is_not_called_converged():
    for seed in range(12):
        tensor = np.random.default_rng(seed).standard_normal((3, 3, 3))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jt.ConvergenceWarning)
            fit = jt.cp(tensor, 3)
        assert fit.converged == (fit.weights[0] < 10 * np.linalg.norm(tensor))


@given(st.tuples(*[st.integers(1, 4)] * 3), st.integers(0, 999))
def test_small_integer_tensors_never_raise(shape, seed):
    tensor = np.random.default_rng(seed).integers(-1, 2, shape)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jt.cp(tensor, 1 + seed % sorted(shape)[1], max_iterations=30)
    assert all(
        "cp did not" in str(w.message) or "fewer" in str(w.message) for w in caught
    )
    assert fit.converged or caught
    misfit = np.linalg.norm(fit.to_tensor() - tensor)
    assert misfit == pytest.approx(
        fit.relative_error * np.linalg.norm(tensor), abs=1e-6
    )


def test_iteration_limit_warns():
    with pytest.warns(jt.ConvergenceWarning, match="max_iterations"):
        assert not jt.cp(planted((5, 5, 5), 4, 0.1)[0], 4, max_iterations=1).converged


@pytest.mark.parametrize(
    ("tensor", "rank", "options", "error", "message"),
    [
        (planted((2, 3, 9), 6)[0], 4, {"refine": False}, ValueError, "refine=True"),
        (np.ones((2, 2, 2)), 0, {}, ValueError, "at least 1"),
        (np.ones((2, 2, 2)), 1.5, {}, TypeError, "integer"),
        (np.full((2, 2, 2), np.nan), 1, {}, ValueError, "missing values"),
        (
            W_STATE,
            1,
            {"mask": ROTATIONS[:, [0, 0]] * [1, 0]},
            ValueError,
            "slice 1 of mode",
        ),
        (W_STATE, 1, {"mask": W_STATE / 2}, ValueError, "mask must be 1"),
        (W_STATE, 1, {"mask": np.ones((2, 2))}, ValueError, "mask must have shape"),
        (np.full((2, 2, 2), np.inf), 1, {}, ValueError, "infinity"),
        (np.ones((2, 2)), 1, {}, ValueError, "order three.*svd"),
        (np.ones((2, 2, 2, 2)), 1, {"symmetric": True}, ValueError, r"\(N, N, N\)"),
        (np.ones((2, 0, 2)), 1, {}, ValueError, "empty"),
        (ROTATIONS, 2, {"symmetric": True}, ValueError, "not symmetric.*average"),
        (np.ones((2, 2, 3)), 2, {"symmetric": True}, ValueError, r"\(N, N, N\)"),
    ],
)
def test_bad_input(tensor, rank, options, error, message):
    with pytest.raises(error, match=message):
        jt.cp(tensor, rank, **options)


def test_tensorly_takes_the_result():
    tensor, _ = planted((6, 7, 8), 3, 0.05)
    fit = jt.cp(tensor, 3)
    expected = fit.to_tensor()
    assert isinstance(fit.to_tensorly(), tensorly.cp_tensor.CPTensor)
    for form in (fit, fit.to_tensorly(), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(tensorly.cp_to_tensor(form), expected)
        polished = parafac(tensor, 3, init=form, n_iter_max=2)
        np.testing.assert_allclose(tensorly.cp_to_tensor(polished), expected, atol=1e-5)
    np.testing.assert_array_equal(fit.to_tensor(), expected)
    np.testing.assert_array_equal(jt.cp(tensor, 3).to_tensor(), expected)
    assert fit != jt.cp(tensor, 3)
    assert "6 x 7 x 8" in repr(fit)


def test_extras_are_not_imported():
    extras = "{'tensorly', 'matplotlib', 'tqdm', 'numba'}"
    code = f"import sys, jtri_manopt; print({extras} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"


def test_amino_acids(shared_file):
    data = scipy.io.loadmat(shared_file("amino_acids.mat"))
    fit = jt.cp(data["X"], 3)
    assert fit.converged
    assert error_of(fit, data["X"]) < 0.02505
    assert congruence_coefficient(fit.factors[0], data["y"])[0] > 0.999


@pytest.mark.filterwarnings("ignore::jtri_manopt.ConvergenceWarning")
def test_starts_are_counted(monkeypatch):
    tensor, runs = np.random.default_rng(0).normal(size=(4, 5, 6)), []
    random_start = search.MultiStart._random_start
    monkeypatch.setattr(
        search.MultiStart,
        "_random_start",
        lambda *a: runs.append(1) or random_start(*a),
    )
    one = jt.cp(tensor, 2, starts=1)
    assert not runs
    assert jt.cp(tensor, 2, starts=6).relative_error <= one.relative_error + 1e-9
    assert len(runs) == 3  # The singular vectors, and every second start after them.


def test_a_time_limit_returns_the_fit_so_far():
    tensor = np.random.default_rng(0).normal(size=(6, 7, 8))
    with pytest.warns(jt.ConvergenceWarning, match="max_time"):
        fit = jt.cp(tensor, 5, max_time=0)
    assert (fit.status, fit.iterations) == ("max-time", 0)
    assert fit.relative_error == pytest.approx(error_of(fit, tensor))


@pytest.mark.parametrize("options", [{"starts": 0}, {"max_time": -1}])
def test_bad_limits(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jt.cp(W_STATE, 1, **options)


def test_a_rank_that_is_too_large():
    tensor = np.random.default_rng(0).normal(size=(2, 2, 3))
    with pytest.warns(RuntimeWarning, match="needs rank=5: every one is a sum of 4"):
        assert jt.cp(tensor, 5).relative_error < 1e-10
    with pytest.raises(MemoryError, match="rank 10000000"):
        jt.cp(tensor, 10**7)


def test_the_sweeps_of_a_start_keep_the_time_limit(monkeypatch):
    sweeps, khatri_rao = [], search.khatri_rao
    monkeypatch.setattr(
        search, "khatri_rao", lambda *a: sweeps.append(1) or khatri_rao(*a)
    )
    with pytest.warns(jt.ConvergenceWarning, match="time limit"):
        jt.cp(np.random.default_rng(0).normal(size=(4, 4, 4)), 6, max_time=0)
    assert len(sweeps) == 1


@pytest.mark.filterwarnings("ignore::jtri_manopt.ConvergenceWarning")
def test_a_tensor_of_noise_gets_few_starts_and_beats_the_default_of_tensorly(
    monkeypatch,
):
    runs, refined = [], search.refined
    monkeypatch.setattr(search, "refined", lambda *a: runs.append(a) or refined(*a))
    tensor = np.random.default_rng(0).exponential(size=(30, 18, 10))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rival = tensorly.cp_to_tensor(parafac(tensor, 20, random_state=0))
    error = np.linalg.norm(jt.cp(tensor, 20).to_tensor() - tensor)
    assert error < np.linalg.norm(rival - tensor)
    assert len(runs) < 8


@pytest.mark.parametrize(("rank", "fits_noise"), [(3, False), (4, True)])
def test_only_a_spare_term_counts_as_fitting_the_noise(rank, fits_noise):
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 15, 3)))
    tensor += 0.5 * rng.standard_normal(tensor.shape)
    fit = jt.cp(tensor, rank)
    factors = [fit.factors[0] * fit.weights, *fit.factors[1:]]
    cost = np.sum((fit.to_tensor() - tensor) ** 2)
    variance = fitted_noise(factors, cost, tensor.size)
    assert variance == pytest.approx(0.25 * fits_noise, rel=0.15)

"""Pencils with a shared null space, and left eigenvectors."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import eigenvalue_error, random_orthogonal

import jtri_manopt as jt
from benchmarks import pencils


def referenced_covariances(count=2, samples=500, seed=0):
    signals = np.random.default_rng(seed).normal(size=(count, 8, samples))
    signals *= np.random.default_rng(1).uniform(1, 3, (count, 8, 1))
    signals = np.random.default_rng(2).normal(size=(8, 8)) @ signals
    return np.array([np.cov(x - x.mean(axis=0)) for x in signals])


@pytest.mark.parametrize("rank", ["auto", 7])
@pytest.mark.parametrize("units", [1, 1e-7])
def test_average_referenced_covariances(rank, units):
    a, b = referenced_covariances()
    expected = scipy.linalg.eigh(a[1:, 1:], b[1:, 1:])[0]
    scales = np.repeat([1, units], 4)
    a, b = a * scales * scales[:, None], b * scales * scales[:, None]
    with pytest.raises(ValueError, match="rank="):
        jt.joint_eig(a, b=b)
    result = jt.joint_eig(a, b=b, rank=rank, order=lambda value: value[0])
    assert_allclose(result.eigenvalues[0], expected, rtol=1e-10)
    x, y = result.eigenvectors, result.left_eigenvectors
    assert x.shape == y.shape == (8, 7)
    if units == 1:
        assert_allclose(x.sum(axis=0), 0, atol=1e-12)
    assert_allclose(y.T @ b @ x, np.eye(7), atol=1e-8)
    assert_allclose(y.T @ a @ x, np.diag(expected), atol=1e-8)


@pytest.mark.parametrize("gap", [0, 1e-13, 1e-9])
def test_a_nearly_dependent_basis(gap):
    rng = np.random.default_rng(0)
    functions = rng.normal(size=(9, 6))
    functions[:, 5] = functions[:, :2].sum(axis=1) + gap * rng.normal(size=9)
    energy, overlap = functions.T * np.arange(9) @ functions, functions.T @ functions
    expected = scipy.linalg.eigh(energy[:5, :5], overlap[:5, :5])[0]
    found = jt.joint_eig(energy, b=overlap, rank="auto").eigenvalues
    assert eigenvalue_error(found, [expected]) < 1e-12 + 100 * gap


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        (0, {"rank": "auto"}),
        (1e-6, {"rank": 3}),
        (1e-6, {"rank": "auto", "sigma": 1e-5}),
    ],
)
def test_pronys_method_with_too_many_lags(noise, options):
    poles = np.array([0.9 * np.exp(0.5j), 0.9 * np.exp(-0.5j), 0.6])
    signal = (poles ** np.c_[:20]).sum(axis=1).real
    signal += noise * np.random.default_rng(0).normal(size=20)
    lags = np.add.outer(range(10), range(10))
    result = jt.joint_eig(signal[lags + 1], b=signal[lags], **options)
    assert eigenvalue_error(result.eigenvalues, [poles]) < 1e-13 + 10 * noise
    if "sigma" in options:
        assert result.sigma == pytest.approx(1e-5)


@pytest.mark.parametrize(("poles", "lags"), [([1.5, 0.9, 0.5], 60), ([0.01, 0.02], 40)])
def test_modes_that_grow_or_decay_fast(poles, lags):
    signal = (np.array(poles) ** np.c_[: 2 * lags]).sum(axis=1)
    grid = np.add.outer(range(lags), range(lags))
    result = jt.joint_eig(signal[grid + 1], b=signal[grid], rank=len(poles))
    assert eigenvalue_error(result.eigenvalues, [poles]) < 1e-11


def test_a_rank_holds_for_the_replicates_too():
    *replicates, main = (referenced_covariances(4, seed=seed) for seed in range(9))
    options = {"replicates": replicates, "resampling": "bootstrap"}
    result = jt.joint_eig(main[:-1], b=main[-1], rank="auto", **options)
    assert result.standard_errors.shape == (3, 7)
    assert 0.02 < np.median(result.standard_errors / result.eigenvalues) < 0.2


def test_a_regular_pencil_keeps_its_size():
    a, b = np.diag([1.0, 2, 3]), np.diag([1.0, 1, 0])
    assert_allclose(jt.joint_eig(a, b=b, rank="auto").eigenvalues, [[1, 2, np.inf]])


@pytest.mark.parametrize(
    ("options", "error", "phrase"),
    [
        ({"rank": 2}, ValueError, "pass b too"),
        ({"rank": 4, "b": np.eye(3)}, ValueError, "at most the size"),
        ({"rank": 0, "b": np.eye(3)}, ValueError, "at least 1"),
        ({"rank": 1.5, "b": np.eye(3)}, TypeError, "integer"),
        ({"rank": "full", "b": np.eye(3)}, ValueError, "'auto'"),
    ],
)
def test_a_bad_rank_is_named(options, error, phrase):
    with pytest.raises(error, match=phrase):
        jt.joint_eig(np.eye(3), **options)


@given(st.integers(1, 7), st.booleans(), st.booleans(), st.integers(0, 999))
def test_left_eigenvectors_are_the_dual_basis(size, is_complex, has_b, seed):
    draw = np.random.default_rng(seed).normal(size=(2, 2, size, size))
    a, b = draw[0] + 1j * draw[1] if is_complex else draw[0]
    result = jt.joint_eig(a, b=b if has_b else None, order=lambda value: abs(value[0]))
    x, y = result.eigenvectors, result.left_eigenvectors.conj().T
    assert_allclose(y @ (b @ x if has_b else x), np.eye(size), atol=1e-9)
    assert_allclose(y @ a @ x, np.diag(result.eigenvalues[0]), atol=1e-7)


@pytest.mark.parametrize("least", [0, 1e-12])
def test_left_eigenvectors_beside_huge_and_infinite_values(least):
    left, right = random_orthogonal(4, 0), np.random.default_rng(1).normal(size=(4, 4))
    a, b = left * [1, 2, 3, 1] @ right, left * [1, 1, 1, least] @ right
    result = jt.joint_eig(a, b=b, order=lambda value: abs(value[0]))
    y = result.left_eigenvectors
    assert_allclose(abs(left.T @ y) / np.linalg.norm(y, axis=0), np.eye(4), atol=1e-12)


@pytest.mark.filterwarnings("ignore:the left eigenvectors")
def test_left_eigenvectors_of_a_drifting_markov_chain():
    chain = 0.6 * np.eye(100, k=1) + 0.4 * np.eye(100, k=-1)
    chain[[0, -1], [0, -1]] = 0.4, 0.6
    result = jt.joint_eig(chain)
    y = result.left_eigenvectors.T
    misses = y @ chain - result.eigenvalues.T * y
    assert (np.linalg.norm(misses, axis=1) < 1e-13 * np.linalg.norm(y, axis=1)).all()


def test_left_eigenvectors_under_noise_and_without_a_basis():
    matrices, b, _ = pencils.noisy(0, 5, 3, 5, 1e-6)
    result = jt.joint_eig(matrices, b=b)
    x, y = result.eigenvectors, result.left_eigenvectors.T
    assert_allclose(
        y @ matrices @ x, result.eigenvalues[:, None] * np.eye(5), atol=1e-3
    )
    assert jt.joint_eig([[1, 1], [0, 1]]).left_eigenvectors is None


def test_left_eigenvectors_of_a_dependent_basis_come_with_a_warning():
    grcar = sum(np.eye(150, k=k) for k in range(4)) - np.eye(150, k=-1)
    result = jt.joint_eig(grcar)
    with pytest.warns(RuntimeWarning, match="left eigenvectors"):
        assert result.left_eigenvectors.shape == (150, 150)

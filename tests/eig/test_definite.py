"""Noisy Hermitian pencils with a positive definite B."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import random_orthogonal

import jtri_manopt as jt
from benchmarks import cliffs, sampled, signals
from jtri_manopt.eig import _method
from jtri_manopt.eig._reduce.symmetric_model import SymmetricModel


def assert_b_orthogonal(vectors, b):
    gram = vectors.conj().T @ b @ vectors
    assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-10 * abs(gram).max())


def test_short_epochs_are_unmixed_whatever_the_verdict():
    indices, verdicts = [], 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        covariances, mixing = signals.epochs(rng, rng.lognormal(0, 0.5, (3, 4)), 200)
        b = covariances.mean(axis=0)
        result = jt.joint_eig(covariances, b=b)
        assert_b_orthogonal(result.eigenvectors, b)
        assert result.has_eigenbasis == (result.reason == "")
        verdicts += not result.has_eigenbasis
        indices.append(sampled.amari_index(result.eigenvectors.T @ mixing))
    assert verdicts > 0
    assert np.median(indices) < 0.15


def test_stored_regimes_are_unmixed(shared_file):
    stored = np.load(shared_file("noisy_cases.npz"))
    result = jt.joint_eig(stored["regimes.matrices"], b=stored["regimes.b"])
    assert sampled.amari_index(result.eigenvectors.T @ stored["regimes.mixing"]) < 0.15


def test_unrelated_matrices_get_vectors_and_a_reason():
    draws = np.random.default_rng(0).normal(size=(6, 10, 10))
    matrices, b = (
        draws[1:] + draws[1:].swapaxes(1, 2),
        np.eye(10) + draws[0] @ draws[0].T / 30,
    )
    result = jt.joint_eig(matrices, b=b)
    assert_b_orthogonal(result.eigenvectors, b)
    assert "no joint structure" in result.reason


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("labels", [[0, 1, 2, 3], [0, 0, 1, 2]], ids=str)
def test_the_symmetric_model_against_differences(is_complex, labels):
    rng = np.random.default_rng(0)
    factor = random_orthogonal(4, 0, is_complex) * [1, 2, 3, 4]
    factor = factor @ random_orthogonal(4, 1, is_complex)
    slices = factor * rng.normal(size=(3, 1, 4))[..., labels] @ factor.conj().T
    exact = SymmetricModel(slices, np.array(labels), factor)
    step = 1e-6 * rng.normal(size=exact.gradient().shape)
    near = exact.move(step)
    assert near.cost == pytest.approx(step @ exact.normal(step), rel=1e-4)

    far = exact.move(1e4 * step)
    step *= far.gradient() != 0
    change = far.move(step).cost - far.move(-step).cost
    assert change == pytest.approx(4 * far.gradient() @ step, rel=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("count", [2, 4])
def test_the_symmetric_fit_is_the_fit_of_both_sides(is_complex, count, monkeypatch):
    slices, values = cliffs.definite_pencil(
        np.random.default_rng(0), 6, count, 30, 1e-9
    )
    turn = random_orthogonal(6, 0, is_complex)
    *matrices, b = turn @ slices @ turn.conj().T
    symmetric = jt.joint_eig(matrices, b=b, order=values)
    monkeypatch.setattr(_method, "suits_symmetric_model", lambda _: False)
    general = jt.joint_eig(matrices, b=b, order=values)
    assert symmetric.method == general.method == "two-sided least squares"
    gaps = abs(symmetric.eigenvalues - general.eigenvalues)
    assert (gaps < 0.2 * general.standard_errors).all()
    # The errors of the general fit come from random probes.
    ratios = symmetric.standard_errors / general.standard_errors
    assert np.median(ratios) == pytest.approx(1, abs=0.15)


def test_the_symmetric_fit_has_true_standard_errors():
    scores = []
    for seed in range(20):
        slices, values = cliffs.definite_pencil(
            np.random.default_rng(seed), 8, 3, 30, 1e-9
        )
        result = jt.joint_eig(slices[:-1], b=slices[-1], order=values)
        scores.append((result.eigenvalues - values) / result.standard_errors)
    assert np.std(scores) == pytest.approx(1, abs=0.15)

import itertools

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_orthogonal

import jtri_manopt as jt


def all_triangularizers(truth):
    for order in itertools.permutations(range(3)):
        for signs in itertools.product([1, -1], repeat=3):
            yield list(order), truth.triangularizer(order, signs)


def test_planted_family_has_the_stated_properties():
    truth = jt.GroundTruth.random(6, 3, condition_number=30, sigma=0.01, rng=4)
    first, second, _ = truth.clean_matrices
    assert truth.condition_number == pytest.approx(30)
    assert_allclose(first @ second, second @ first, atol=1e-11)
    noise = truth.matrices - truth.clean_matrices
    assert_allclose(np.linalg.norm(noise, axis=(1, 2)), 0.01)
    again = jt.GroundTruth.random(6, 3, condition_number=30, sigma=0.01, rng=4)
    assert_array_equal(truth.matrices, again.matrices)


def test_gap_and_nondegeneracy():
    distinct = jt.GroundTruth(np.eye(3), [[1, 1, 2], [0, 3, 0]])
    repeated = jt.GroundTruth(np.eye(3), [[1, 1, 2], [0.0, -0.0, 0]])
    assert (distinct.gamma, distinct.nondegenerate) == (1, True)
    assert (repeated.gamma, repeated.nondegenerate) == (0, False)
    with pytest.raises(ValueError, match="repeated"):
        repeated.distance(np.eye(3))


def test_all_48_triangularizers_are_exact_and_distinct():
    truth = jt.GroundTruth.random(3, 2)
    seen = set()
    for order, point in all_triangularizers(truth):
        rotated = point.T @ truth.clean_matrices @ point
        assert np.abs(np.tril(rotated, -1)).max() < 1e-13
        assert_allclose(np.einsum("nii->ni", rotated), truth.eigenvalues[:, order])
        assert truth.distance(point) < 1e-14
        assert_array_equal(truth.nearest_order(point), order)
        seen.add(tuple(point.round(6).ravel()))
    assert len(seen) == 48


@given(st.integers(0, 999))
def test_distance_is_the_minimum_over_all_triangularizers(seed):
    truth, point = jt.GroundTruth.random(3, 2, rng=seed), random_orthogonal(3, seed + 1)
    turns = [exact.T @ point for _, exact in all_triangularizers(truth)]
    largest = max(np.trace(turn) for turn in turns if np.linalg.det(turn) > 0)
    assert truth.distance(point) == pytest.approx(2**0.5 * np.arccos((largest - 1) / 2))


@given(st.integers(2, 12), st.floats(-11, -2), st.booleans())
def test_distance_recovers_a_planted_rotation(size, exponent, is_complex):
    truth = jt.GroundTruth.random(size, 3, dtype=complex if is_complex else float)
    step = np.tril(random_orthogonal(size, 0, is_complex), -1)
    skew = step - step.conj().T
    skew *= 10**exponent / np.linalg.norm(skew)
    order = np.random.default_rng(size).permutation(size)
    point = -truth.triangularizer(order) @ scipy.linalg.expm(skew)
    assert truth.distance(point) == pytest.approx(10**exponent, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones((2, 2)), [[1, 2]]), "singular"),
        ((np.eye(3), [[1, 2]]), "eigenvectors must have shape"),
        ((np.eye(2), [1, 2]), "eigenvalues must have shape"),
        ((np.eye(2), [[1, 2]], np.ones((1, 2, 2)), 0.1), "norm at most 1"),
        ((np.eye(2), [[1, 2]], None, -1), "sigma"),
    ],
)
def test_bad_model(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jt.GroundTruth(*arguments)

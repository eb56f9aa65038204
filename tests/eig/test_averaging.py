"""Distinct eigenvalues are not averaged, true repeats are, and none are on demand."""

from functools import partial

import families
import numpy as np
import pytest
import rogues
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import eigenvalue_error, random_orthogonal

import jtri_manopt as jt
from benchmarks import kinds, signals, standard
from benchmarks.gallery import Case


def multiplicities(result):
    return sorted(cluster.multiplicity for cluster in result.clusters)


@pytest.mark.parametrize(
    ("kind", "tolerance"),
    [
        (partial(signals.surplus_modes, order=8), 2e-3),
        (partial(signals.surplus_modes, order=24), 2e-3),
        (partial(signals.tones, noise=0.03), 0.02),
        (signals.spikes, 0.2),
    ],
    ids=["order 8", "order 24", "tones", "spikes"],
)
@pytest.mark.parametrize("seed", range(4))
def test_signals_keep_their_eigenvalues(kind, tolerance, seed):
    case = kind(np.random.default_rng(seed))
    result = jt.joint_eig(case.matrices, **case.options)
    assert eigenvalue_error(result.eigenvalues, case.eigenvalues) < tolerance


def test_close_sources_are_seldom_one():
    cases = [signals.close_sources(np.random.default_rng(seed)) for seed in range(40)]
    assert sum(len(jt.joint_eig(case.matrices).clusters) < 4 for case in cases) <= 2


def test_a_batch_keeps_surplus_modes_apart():
    pytest.importorskip("numba")
    cases = [signals.surplus_modes(np.random.default_rng(seed)) for seed in range(3)]
    many = jt.batch.joint_eig([case.matrices for case in cases])
    for found, case in zip(many.eigenvalues, cases, strict=True):
        assert eigenvalue_error(found, case.eigenvalues) < 2e-3


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("surplus_order", 0.02),
        ("close_sources", 0.04),
        ("spikes", 0.3),
        ("prony", 0.02),
    ],
)
def test_stored_noisy_cases(shared_file, name, tolerance):
    stored = np.load(shared_file("noisy_cases.npz"))
    options = {"b": stored[f"{name}.b"]} if f"{name}.b" in stored else {}
    if name == "prony":
        options |= {"rank": 5, "sigma": float(stored["prony.sigma"])}
    found = jt.joint_eig(stored[f"{name}.matrices"], **options).eigenvalues
    assert eigenvalue_error(found, stored[f"{name}.eigenvalues"]) < tolerance


@pytest.mark.parametrize("seed", range(8))
def test_an_ill_conditioned_b_makes_no_false_repeats(seed):
    rng = np.random.default_rng(seed)
    values = np.vstack([rng.normal(size=(3, 8)), np.geomspace(1, 1e-8, 8)])
    slices = kinds.basis(rng, 8, 5) * values[:, None] @ kinds.basis(rng, 8, 5)
    slices += 1e-5 * rng.normal(size=slices.shape)
    assert len(jt.joint_eig(slices[:-1], b=slices[-1]).clusters) == 8


@pytest.mark.parametrize("is_definite", [False, True])
def test_a_true_sigma_merges_no_firm_pair_beside_a_vague_value(is_definite):
    # Dividing by B, or whitening, spreads the last value's noise over all.
    right = random_orthogonal(4, 0)
    left = right if is_definite else random_orthogonal(4, 1)
    values = np.array([[1, 1.001, 2, 3e-6], [1, 1, 1, 1e-6]])
    noise = 1e-9 * np.random.default_rng(0).normal(size=(2, 4, 4))
    a, b = left * values[:, None] @ right.T + (noise + noise.swapaxes(1, 2)) / 2**0.5
    result = jt.joint_eig(a, b=b, sigma=4e-9, order=lambda value: value[0].real)
    assert_allclose(result.eigenvalues[0, :3], [1, 1.001, 2], atol=1e-7)


@pytest.mark.parametrize("noise", [1e-10, 1e-6, 1e-4])
@pytest.mark.parametrize("kind", [families.repeated, families.defective])
@pytest.mark.parametrize("is_pencil", [False, True])
def test_true_repeats_are_averaged(kind, noise, is_pencil):
    matrices, values = kind([4, 2, 1], 3, 0, 0)
    rng = np.random.default_rng(0)
    b = kinds.basis(rng, 7, 3) if is_pencil else np.eye(7)
    slices = np.array([*(b @ matrices), b]) + noise * rng.normal(size=(4, 7, 7))
    result = jt.joint_eig(slices[:-1], b=slices[-1] if is_pencil else None)
    assert multiplicities(result) == [1, 2, 4]
    assert eigenvalue_error(result.eigenvalues, values) < 20 * noise


def test_a_wide_ring_is_averaged():
    matrices, values = families.defective([6, 1], 2, 1e-5, 3)
    apart = jt.joint_eig(matrices, merge=False)
    assert eigenvalue_error(apart.eigenvalues, values) > 1e-3
    assert eigenvalue_error(jt.joint_eig(matrices).eigenvalues, values) < 1e-4


@given(
    st.sampled_from([families.repeated, families.defective]),
    st.integers(1, 3),
    st.sampled_from([0, 1e-9, 1e-4]),
    st.booleans(),
    st.integers(0, 999),
)
def test_without_merging_each_value_is_a_cluster(kind, count, noise, is_pencil, seed):
    matrices, values = kind([2, 2, 1], count, noise, seed)
    b = kinds.basis(np.random.default_rng(seed), 5, 3)
    problem = (
        {"matrices": b @ matrices, "b": b} if is_pencil else {"matrices": matrices}
    )
    result = jt.joint_eig(**problem, merge=False)
    assert multiplicities(result) == [1] * 5
    assert eigenvalue_error(result.eigenvalues, values) < 30 * (noise + 1e-14) ** 0.5
    if noise:
        assert len(np.unique(result.eigenvalues[0])) == 5


def test_without_merging_exact_values_are_lapacks():
    matrix = families.defective([3, 1], 1, 0, 0)[0][0]
    found = jt.joint_eig(matrix, merge=False).eigenvalues
    spreads = [
        np.sort(abs(x - np.median(x.real)))
        for x in (found[0], scipy.linalg.eigvals(matrix))
    ]
    assert 0.1 < spreads[0][2] / spreads[1][2] < 10


@pytest.mark.parametrize("size", [12, 14, 20])
@pytest.mark.filterwarnings("ignore::jtri_manopt.ConvergenceWarning")
def test_an_involution_and_its_inexact_square_pass_no_large_residual(size):
    matrix = np.array(rogues.invol(size), float)
    case = Case("", "", np.array([matrix, matrix @ matrix]), None)
    result = jt.joint_eig(case.matrices)
    assert max(standard.residuals(case, result)) < 0.02 or not result.converged


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore::jtri_manopt.ConvergenceWarning")
def test_values_far_below_the_norm_are_not_taken_for_a_jordan_block(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(3, 4))
    grades = np.geomspace(1, 1e7, 4)
    matrices = kinds.similar(kinds.basis(rng, 4, 10), values) * grades / grades[:, None]
    matrices += 1e-13 * abs(matrices).max() * rng.normal(size=matrices.shape)
    for solve in (jt.joint_schur, jt.joint_eig):
        assert eigenvalue_error(solve(matrices).eigenvalues, values) < 0.01


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("noise", [1e-10, 1e-5])
def test_quotients_do_not_run_off_from_an_unmerged_jordan_block(size, noise):
    shift = np.eye(size, k=1)
    clean = np.array([np.eye(size) + 2 * shift, 2 * np.eye(size) + 3 * shift])
    for seed in range(10):
        noisy = clean + noise * np.random.default_rng(seed).normal(size=clean.shape)
        found = jt.joint_eig(noisy, merge=False).eigenvalues
        assert abs(found - [[1], [2]]).max() < 5 * noise**0.5

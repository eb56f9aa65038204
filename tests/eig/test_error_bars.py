"""Error bars hold for the worst eigenvalue, and under the noise of stored digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import eigenvalue_error

import jtri_manopt as jt
from benchmarks import composed, composer, kinds, noise_sweep, signals
from benchmarks.common import matching


def scores(result, expected):
    order = matching(result.eigenvalues, expected)
    errors = np.abs(result.eigenvalues[:, order] - expected)
    return errors / result.standard_errors[:, order]


@pytest.mark.parametrize("parallel", [2, 3])
@pytest.mark.parametrize("size", [12, 13, 22, 23])
def test_nearly_parallel_vectors_on_both_sides_of_each_switch(size, parallel):
    worst = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        vectors = kinds.basis(rng, size, 2)
        vectors[:, 1:parallel] = vectors[:, :1] + 1e-2 * vectors[:, 1:parallel]
        values = rng.standard_normal((4, size))
        noise = 1e-8 * rng.standard_normal((4, size, size))
        result = jt.joint_eig(kinds.similar(vectors, values) + noise)
        worst.append(scores(result, values).max())
    assert 1.5 < max(worst) < 5


def test_coverage_with_an_ill_conditioned_basis():
    found = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values = rng.standard_normal((4, 30))
        matrices = kinds.similar(kinds.basis(rng, 30, 1000), values)
        noisy = matrices + 3e-9 * rng.standard_normal(matrices.shape)
        found.append(scores(jt.joint_eig(noisy), values))
    assert 0.9 < np.mean(np.array(found) < 1.96) < 0.995


def test_typed_digits():
    a = np.array([[1 / 3, 1, 0], [0, 2 / 3, 1], [0, 0, 1 / 7]])
    result = jt.joint_eig(np.round([a, a @ a], 4))
    assert result.has_eigenbasis
    assert scores(result, a.diagonal() ** np.c_[[1, 2]]).max() < 5
    assert result.standard_errors.max() < 1e-3


def test_graded_single_precision_keeps_its_small_eigenvalues_apart():
    rng, sizes = np.random.default_rng(0), np.array([1, 1e-4, 1e-8, 1e-11])
    coupling = np.minimum(sizes / sizes[:, None], sizes[:, None] / sizes) ** 0.5
    vectors = np.eye(4) + 0.3 * coupling * rng.uniform(-1, 1, (4, 4))
    values = sizes * rng.uniform(1, 2, (3, 4))
    result = jt.joint_eig(
        kinds.similar(vectors, values).astype(np.float32), order=lambda value: -value[0]
    )
    assert_allclose(result.eigenvalues, values, rtol=1e-5)


@pytest.mark.parametrize("kind", noise_sweep.KINDS)
@pytest.mark.parametrize("noise", noise_sweep.NOISES)
def test_a_short_sweep_of_the_noise(kind, noise):
    for level in (1e-15, 1e-11, 1e-7, 1e-4):
        assert noise_sweep.trial(kind, noise, 8, level, 0)[0] < 10, level


def test_symmetry_costs_a_pencil_no_accuracy():
    errors, found = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        mixing = kinds.basis(rng, 6, 100) / 100
        values = np.vstack([rng.uniform(0.5, 3, (3, 6)), np.ones(6)])
        clean, noise = mixing * values[:, None] @ mixing.T, rng.normal(size=(4, 6, 6))
        pair = []
        for each in ((noise + noise.swapaxes(1, 2)) / 2, noise):
            slices = clean + 1e-8 * each
            result = jt.joint_eig(slices[:-1], b=slices[-1], order=values[:-1])
            pair.append(np.linalg.norm(result.eigenvalues - values[:-1]))
            found.append(scores(result, values[:-1]).max())
        errors.append(pair[0] / pair[1])
    assert np.median(errors) < 1.5
    assert max(found) < 5


@pytest.mark.parametrize("noise", [noise_sweep.added, noise_sweep.printed])
@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_pencil_with_a_fourfold_eigenvalue(noise, seed):
    rng = np.random.default_rng(seed)
    values = np.vstack([np.repeat(rng.normal(size=(3, 2)), [4, 1], axis=1), np.ones(5)])
    clean = kinds.basis(rng, 5, 10) * values[:, None] @ kinds.basis(rng, 5, 10)
    slices = noise(rng, clean, 1e-6)
    result = jt.joint_eig(slices[:-1], b=slices[-1])
    assert result.has_eigenbasis
    assert sorted(each.multiplicity for each in result.clusters) == [1, 4]
    assert scores(result, values[:-1]).max() < 5


@pytest.mark.parametrize("kind", [noise_sweep.stiff, noise_sweep.banded])
def test_a_batch_passes_on_what_has_relative_noise(kind):
    pytest.importorskip("numba")
    rng = np.random.default_rng(0)
    stacks = [noise_sweep.relative(rng, kind(rng, 5)[0], 1e-6) for _ in range(5)]
    many = jt.batch.joint_eig(stacks)
    expected = [jt.joint_eig(each).standard_errors for each in stacks]
    assert_allclose(many.standard_errors, expected, rtol=1e-6)


@pytest.mark.parametrize("noise", ["decimals", "relative"])
def test_the_level_of_noise_that_spares_the_zeros(noise):
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        clean, _, values = noise_sweep.triangular(rng, 8)
        noisy = noise_sweep.relative(rng, clean, 1e-4)
        noisy = clean.round(4) if noise == "decimals" else noisy
        found.append(scores(jt.joint_eig(noisy), values))
    assert 0.5 < np.sqrt(np.mean(np.square(found))) < 1.5


@pytest.mark.parametrize(
    "case",
    [
        (
            (
                "direct_sum",
                ("kronecker_sum", ("diagonal", 3), ("diagonal", 3)),
                ("kronecker_sum", ("diagonal", 3), ("hopping_chain", 3)),
                0,
                True,
            ),
            2,
            479,
        ),
        (
            (
                "pencil",
                (
                    "direct_sum",
                    ("similarity", ("diagonal", 2), 10),
                    ("similarity", ("diagonal", 2), 10),
                    3,
                    True,
                ),
                3,
                "both",
            ),
            3,
            614,
        ),
        (
            (
                "direct_sum",
                ("kronecker_sum", ("cycle", 3), ("hopping_chain", 16)),
                ("direct_sum", ("cycle", 2), ("diagonal", 2), 14, True),
                -6,
                True,
            ),
            3,
            604,
        ),
    ],
)
def test_exact_families_that_do_not_commute_do_not_pass_for_noisy(case):
    assert composed.misses(composer.build(*case))[0] == []


def test_a_pair_whose_eigenvalues_have_no_digits_still_gets_common_vectors():
    chow = np.tril(np.ones((40, 40)), 1)
    assert jt.joint_eig([chow, chow @ chow]).backward_errors.max() < 1e-13


def test_commutators_that_vanish_wherever_the_noise_reaches():
    blocks = "direct_sum", ("coordinate_units", ("diagonal", 3)), ("cycle", 6), 0, False
    assert composed.misses(composer.build(blocks, 2, 5334))[0] == []


@pytest.mark.parametrize("condition", [3, 30])
def test_pencils_with_noise_in_the_last_digits(condition):
    found = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        values = np.vstack([rng.normal(size=(3, 6)), rng.uniform(1, 2, 6)])
        slices = (
            kinds.basis(rng, 6, condition) * values[:, None] @ kinds.basis(rng, 6, 3)
        )
        slices += 1e-13 * abs(slices).max() * rng.normal(size=slices.shape)
        found.append(
            scores(jt.joint_eig(slices[:-1], b=slices[-1]), values[:-1] / values[-1])
        )
    assert np.mean(np.array(found) < 1.96) > 0.85


def errors_beside_dividing(matrices, b, expected):
    results = jt.joint_eig(matrices, b=b), jt.joint_eig(np.linalg.solve(b, matrices))
    return [eigenvalue_error(each.eigenvalues, expected) for each in results]


@pytest.mark.parametrize("spread", [5, 15, 100])
def test_noise_that_follows_the_gains_of_rows_and_columns(spread):
    errors, found = [], []
    for seed in range(12):
        matrices, values, options = signals.uneven_gains(
            np.random.default_rng(seed), spread=spread
        )
        errors.append(errors_beside_dividing(matrices, options["b"], values))
        found.append(scores(jt.joint_eig(matrices, **options), values))
    ours, dividing = np.mean(errors, axis=0)
    assert ours < 1.15 * dividing
    assert np.mean(np.array(found) < 1.96) > 0.85


def test_stored_pencils_with_gains(shared_file):
    stored = np.load(shared_file("noisy_cases.npz"))
    parts = [stored[f"gains.{name}"] for name in ("matrices", "b", "eigenvalues")]
    ours, dividing = np.mean([*map(errors_beside_dividing, *parts)], axis=0)
    assert ours < 1.2 * dividing


@pytest.mark.parametrize("described", ["equal weights", "weights", "replicates"])
def test_a_stiff_family_in_single_precision_keeps_its_digits(described):
    rng = np.random.default_rng(0)
    clean, _, values = noise_sweep.stiff(rng, 6)
    replicates = [noise_sweep.float32(rng, clean, 1e-7) for _ in range(5)]
    options = {
        "equal weights": {"weights": np.ones(3)},
        "weights": {"weights": [1, 2, 3]},
        "replicates": {"replicates": replicates, "resampling": "bootstrap"},
    }[described]
    result = jt.joint_eig(
        clean.astype(np.float32), order=lambda v: -abs(v[0]), **options
    )
    assert_allclose(result.eigenvalues, values, rtol=1e-6)
    assert (result.standard_errors < 1e-3 * abs(values)).all()


def test_the_floor_raises_errors_that_relative_noise_makes_too_small():
    worst = []
    for seed in range(20):
        case = signals.close_sources(np.random.default_rng(seed))
        worst.append(scores(jt.joint_eig(case.matrices), case.eigenvalues).max())
    assert np.mean(np.array(worst) > 10) <= 0.15


def test_a_value_that_may_be_infinite_has_no_finite_error():
    rng = np.random.default_rng(0)
    values = np.array([[1, 2, 3, 1], [2, -1, 1, 1], [1, 1, 1, 1e-9]])
    slices = kinds.basis(rng, 4, 3) * values[:, None] @ kinds.basis(rng, 4, 3)
    slices += 1e-5 * rng.normal(size=slices.shape)
    result = jt.joint_eig(slices[:-1], b=slices[-1], order=lambda value: abs(value[0]))
    assert np.isfinite(result.standard_errors).tolist() == [[1, 1, 1, 0]] * 2

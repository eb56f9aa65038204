"""Matrices estimated from samples: their vectors, replicates and definite pencils."""

import pickle
from dataclasses import replace

import families
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import t as student

import jtri_manopt as jt
from benchmarks import estimators, sampled
from benchmarks.kinds import basis
from jtri_manopt._triangular import Family
from jtri_manopt.eig._reduce.whitening import is_white_as_given, whitening_of


def first_row(value):
    return value[0].real


@pytest.mark.parametrize(
    "estimator", [estimators.topic_model, estimators.autoregression]
)
def test_sampled_families_keep_their_vectors(estimator):
    assert sampled.withheld(estimator, 50) == 0


@pytest.mark.parametrize("noise", [1e-3, 1e-2])
def test_families_that_do_not_commute_still_lose_them(noise):
    assert sampled.withheld(lambda rng: sampled.triangular(rng, noise), 25) == 1


@pytest.mark.parametrize(
    ("estimator", "resampling"),
    [
        (estimators.topic_model, "jackknife"),
        (estimators.repeated_pole, "jackknife"),
        (estimators.lagged_pencil, "jackknife"),
        (estimators.covariances, "blocks"),
        (estimators.grid_esprit, "bootstrap"),
    ],
)
@pytest.mark.slow
def test_resampled_errors_have_the_size_of_the_true_ones(estimator, resampling):
    scores, _, _ = sampled.scores(estimator, resampling, 8)
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3


@pytest.mark.parametrize(
    ("resampling", "factor"),
    [("bootstrap", 1), ("jackknife", 5 / 6**0.5), ("blocks", 1 / 6**0.5)],
)
@given(st.integers(0, 999), st.booleans(), st.booleans())
@pytest.mark.slow
def test_the_formula_on_replicates_in_other_bases(
    resampling, factor, seed, is_complex, is_pencil
):
    rng = np.random.default_rng(seed)
    values = np.array([[1.0, 2, 3], [5, -1, 0]]) * (1 + 1j if is_complex else 1)
    drawn = values + 0.01 * rng.normal(size=(6, 2, 3))

    def slices(each):
        left, right = basis(rng, 3, 5), basis(rng, 3, 5)
        if is_pencil:
            return left * np.vstack([each, np.ones(3)])[:, None] @ right
        return left * each[:, None] @ np.linalg.inv(left)

    main, replicates = slices(values), [*map(slices, drawn)]
    result = jt.joint_eig(
        main[:2],
        b=main[2] if is_pencil else None,
        replicates=replicates,
        resampling=resampling,
        order=first_row,
    )
    expected = drawn.std(axis=0, ddof=1) * factor * student.ppf(0.975, 5) / 1.96
    assert_allclose(result.standard_errors, expected, rtol=1e-8)
    assert result.error_source == resampling


@pytest.fixture
def noisy(truth):
    noise = 1e-4 * np.random.default_rng(0).normal(size=(5, *truth.matrices.shape))
    return truth.matrices, truth.matrices + noise


@pytest.mark.parametrize("refine", [True, False])
def test_replicates_change_only_the_errors(noisy, refine):
    plain = jt.joint_eig(noisy[0], refine=refine)
    result = jt.joint_eig(
        noisy[0], refine=refine, replicates=noisy[1], resampling="bootstrap"
    )
    assert_array_equal(result.eigenvalues, plain.eigenvalues)
    ratios = pickle.loads(pickle.dumps(result)).standard_errors / plain.standard_errors
    assert 0.3 < np.median(ratios) < 1.2
    assert (plain.error_source, "bootstrap" in repr(result)) == ("white noise", True)


@pytest.mark.parametrize("kind", [families.repeated, families.defective])
def test_clusters_and_scalar_matrices_are_held_fixed(kind):
    def draw(seed):
        matrices = families.with_noise(kind([2, 1, 3], 3, 0, 0)[0], 1e-7, seed)
        return [np.eye(6), *matrices]

    replicates = [*map(draw, range(1, 9))]
    result = jt.joint_eig(draw(0), replicates=replicates, resampling="bootstrap")
    assert_allclose(result.standard_errors[0], 0, atol=1e-15)
    assert 1e-9 < result.standard_errors[1:].min() < result.standard_errors.max() < 1e-7


def test_an_infinite_eigenvalue_keeps_an_infinite_error():
    b = np.diag([1.0, 2, 0])
    replicates = [[np.diag([1 + shift, 6, 1]), b] for shift in (-0.1, 0.1)]
    result = jt.joint_eig(
        np.diag([1, 6, 1]),
        b=b,
        replicates=replicates,
        resampling="blocks",
        order=first_row,
    )
    assert_allclose(
        result.standard_errors, [[0.1 * 12.706 / 1.96, 0, np.inf]], rtol=1e-4
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"resampling": None}, "need resampling"),
        ({"resampling": "subsample"}, "'subsample'"),
        ({"replicates": None}, "pass them too"),
        ({"replicates": np.zeros((3, 4, 5, 4))}, r"shape \(R, 4, 5, 5\)"),
        ({"replicates": np.zeros((1, 4, 5, 5))}, "at least two"),
        ({"b": np.eye(5)}, r"\(R, 5, 5, 5\), with b last"),
    ],
)
def test_bad_replicates(noisy, change, cause):
    options = {"replicates": noisy[1], "resampling": "jackknife"} | change
    with pytest.raises(ValueError, match=cause):
        jt.joint_eig(noisy[0], **options)


@pytest.mark.parametrize(
    ("factor", "fault"), [(np.nan, "left out"), (30, "cannot be matched")]
)
def test_a_bad_replicate_is_named(noisy, factor, fault):
    matrices, replicates = noisy
    replicates[2] = factor * (replicates[2] + np.eye(5))
    with pytest.warns(jt.ConvergenceWarning, match=f"Replicate 2 .*{fault}"):
        result = jt.joint_eig(matrices, replicates=replicates, resampling="blocks")
    assert np.isfinite(result.standard_errors).all()


def test_progress_counts_the_replicates(noisy, capsys):
    jt.joint_eig(noisy[0], replicates=noisy[1], resampling="blocks", progress=True)
    assert "5/5" in capsys.readouterr().err


@given(
    st.integers(1, 3), st.booleans(), st.sampled_from([0, 1e-6]), st.integers(0, 999)
)
def test_definite_pencils_agree_with_eigh(count, is_complex, sigma, seed):
    rng = np.random.default_rng(seed)
    mixing = basis(rng, 5, 5) + (0.2j * basis(rng, 5, 1) if is_complex else 0)
    values = np.arange(4.0)[[0, 0, 1, 2, 3]] * rng.uniform(1, 2, (count, 1))
    noise = sigma * rng.normal(size=(count, 5, 5))
    matrices = mixing * values[:, None] @ mixing.conj().T + noise + noise.swapaxes(1, 2)
    b = mixing @ mixing.conj().T
    result = jt.joint_eig(matrices, b=b, order=first_row)
    assert result.eigenvalues.dtype == float
    expected = scipy.linalg.eigh(matrices[0], b, eigvals_only=True)
    assert_allclose(result.eigenvalues[0], expected, atol=20 * sigma + 1e-12)
    gram = result.eigenvectors.conj().T @ b @ result.eigenvectors
    assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-12)


def test_a_stated_sigma_gives_a_definite_pencil_its_errors():
    rng, scores = np.random.default_rng(0), []
    mixing, values = (
        basis(rng, 4, 10),
        np.array([[1.0, 2, 3, 4], [3, -1, 0, 2], [1] * 4]),
    )
    for _ in range(40):
        noise = 1e-5 * rng.normal(size=(3, 4, 4))
        slices = (
            mixing * values[:, None] @ mixing.T
            + (noise + noise.swapaxes(1, 2)) / 2**0.5
        )
        result = jt.joint_eig(slices[:2], b=slices[2], sigma=4e-5, order=first_row)
        scores.append((result.eigenvalues - values[:2]) / result.standard_errors)
    assert np.std(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("size", "count"), [(10, 10), (30, 20)])
def test_sources_are_separated(size, count):
    covariances, mixing = sampled.mixed_covariances(
        np.random.default_rng(0), size, count
    )
    for b in (covariances[0], covariances.mean(axis=0)):
        vectors = jt.joint_eig(covariances[1:], b=b).eigenvectors
        assert sampled.amari_index(vectors.T @ mixing) < 0.035


def test_an_electrocardiogram_is_separated(shared_file):
    signals = np.load(shared_file("foetal_ecg.npz"))["signals"]
    epochs = np.array([*map(np.cov, np.array_split(signals, 10, axis=1))])
    vectors = jt.joint_eig(epochs, b=np.cov(signals)).eigenvectors
    assert sampled.off_diagonal_share(vectors.T, epochs) < 1.1 * 0.088  # uwedge's


def test_skew_bases_do_not_widen_the_jackknife():
    rng = np.random.default_rng(0)
    matrices, replicates = estimators.autoregression(rng).resampled("jackknife", rng)
    bases = np.array([basis(rng, matrices.shape[1], 5) for _ in replicates])[:, None]
    same, other = (
        jt.joint_eig(matrices, replicates=each, resampling="jackknife").standard_errors
        for each in (replicates, bases @ replicates @ np.linalg.inv(bases))
    )
    assert 0.8 < np.median(other / same) < 1.25


def test_a_matrix_of_noise_does_not_mislead_the_matching(truth):
    noise = 1e-3 * np.random.default_rng(0).normal(size=(11, 5, 5, 5))
    main, *replicates = np.vstack([truth.matrices, np.zeros((1, 5, 5))]) + noise
    result = jt.joint_eig(main, replicates=replicates, resampling="bootstrap")
    assert result.standard_errors.max() < 0.01


def test_a_large_misfit_is_not_taken_for_white_noise():
    rng = np.random.default_rng(0)
    mixing, noise = basis(rng, 6, 100), 1e-6 * rng.standard_normal((5, 6, 6))
    slices = mixing * rng.uniform(1, 2, (5, 1, 6)) @ mixing.T
    slices += noise + noise.swapaxes(1, 2)
    given, found = Family(slices), jt.joint_eig(slices[:-1], b=slices[-1], refine=False)
    assert is_white_as_given(given, whitening_of(given), found)
    poor = replace(found, relative_residual=0.3)
    assert not is_white_as_given(given, whitening_of(given), poor)

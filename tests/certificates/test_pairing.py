"""Theorem H and Lemma I: the code against the proofs, and the boxes against truths."""

import json

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jtri_manopt as jt
from benchmarks import applications, confidence
from jtri_manopt._cli.command import main
from jtri_manopt.certificates import Enclosure, _pairing, _proof
from jtri_manopt.certificates._frame import Frame
from jtri_manopt.certificates._random_noise import RandomNoise

precise = np.vectorize(mpmath.mpmathify, otypes=[object])


def norm(array):
    return mpmath.sqrt(sum(abs(entry) ** 2 for entry in np.ravel(array)))


def spectral(a, steps=5):
    if not steps:
        return norm(a)
    scale = 2 ** mpmath.frexp(norm(a))[1]
    return scale * mpmath.sqrt(spectral(a.conj().T @ a / scale**2, steps - 1))


def transcription(basis, zeta, sigma, e):
    """Return the margin and the radii. The basis's own bounds are tested elsewhere."""
    t, G, rho = map(precise, (basis.weights, basis.rest, basis.errors))
    V, Y, gaps = map(precise, (basis.vectors, basis.inverse, _proof.distances(basis)))
    size, margins, radii = len(V), [], []

    def stacks(B):
        sides = B, B.swapaxes(1, 2)
        return np.array([spectral(np.vstack(t[:, None, None] * x)) for x in sides])

    for j in range(size):
        S = np.array([(k != j) and mpmath.sqrt(2 / gaps[j, k]) for k in range(size)])
        s, v, w = max(S), basis.column_norms[j], basis.row_norms[j]
        nu, mu, own = s * basis.norm, s * basis.inverse_norm, s * s * stacks(G)
        if max(own) + e * nu * mu > 0.03:
            nu, mu = spectral(V * S), spectral(S[:, None] * Y) + basis.excess * mu
            own = stacks(S[:, None] * G * S)
        theta = own + s * s * norm(t * rho) + e * nu * mu
        a = [norm(t[:, None] * G[:, :, j] * S), norm(t[:, None] * G[:, j] * S)]
        a = np.array(a) + s * norm(t * rho) + e * np.array([mu * v, nu * w])
        product = theta[0] * theta[1] - s * s * a[0] * a[1]
        margins.append(2 / (sum(theta) + mpmath.sqrt(sum(theta) ** 2 - 4 * product)))
        c, rows = 1, np.array([norm(each[j] * S) for each in G])
        for _ in range(3):
            eta, left = a / (c - theta)
            noise = np.minimum(sigma * w, zeta * w + (zeta + sigma) * mu * left)
            r = rows * eta + rho * (1 + s * eta) + noise * (v + nu * eta)
            c = max(c, 2 * (1 - norm(t * r) / min(np.delete(gaps[j], j))))
        radii.append(r)
    return float(min(margins)), np.array(radii, float).T


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("level", [1e-4, 1e-2])
@pytest.mark.parametrize("shares", [(1, 1, np.inf), (0.2, 0.7, 0.8), (0.99, 1, 1)])
def test_code_is_the_transcribed_proof(dtype, level, shares):
    truth = jt.GroundTruth.random(4, 3, 3, level, dtype=dtype, rng=3)
    family = _proof.ScaledFamily(truth.matrices, level * np.array([1, 2, 0.5]))
    fine = family.rounding.product
    family.rounding.product = 1e-7  # This brings the rounding terms into view.
    basis = _proof.Eigenbasis(family, truth.eigenvectors + level * truth.noise[0])
    family.rounding.product = fine
    levels, floors, t = family.levels, np.full(3, level / 9), basis.weights
    found = _pairing.pair_up(basis, levels, _pairing.NoiseShares(*shares), floors)
    with mpmath.workdps(40):
        e = min(shares[1] * norm(t * levels), shares[2] * max(t * levels))
        zeta, sigma = (precise(share * levels + floors) for share in shares[:2])
        margin, radii = transcription(basis, zeta, sigma, e + norm(t * floors))
    assert 1 < found.margin <= margin
    assert (found.radius >= radii).all()
    assert_allclose(found.margin, margin, rtol=1e-10)
    assert_allclose(found.radius, radii, rtol=1e-10)


def test_boxes_that_meet_are_not_apart():
    family = _proof.ScaledFamily(np.diag([0, 1.0])[None], np.full(1, 0.1))
    basis = _proof.Eigenbasis(family, np.eye(2))
    assert _pairing.are_apart(basis, np.array([[0.2, 0.7]]))
    assert not _pairing.are_apart(basis, np.array([[0.4, 0.7]]))


@pytest.mark.parametrize(("size", "count"), [(1, 1), (2, 1), (10, 10), (50, 3)])
@pytest.mark.parametrize("level", [0.5, 0.99])
def test_gaussian_risks_sum_to_less_than_is_allowed(size, count, level):
    problem = jt.JointTriangularization(np.ones((count, size, size)))
    frame, noise = Frame(problem, np.eye(size)), RandomNoise(1, level, False)
    whole = noise.levels(frame)[1][0]
    limits = whole * np.array([*noise.shares(frame), 1])
    terms = [1, size, count * size, size**2]
    events = [count * size, 2 * count * size, 2 * size, count]
    assert scipy.stats.chi.sf(limits, terms) @ events < 1 - level


@pytest.mark.parametrize(("sigma", "widest"), [(1e-4, 10), (0.03, 12), (0.1, 20)])
def test_boxes_are_near_the_errors(sigma, widest):
    row = confidence.widths(20, 10, sigma, seeds=3)
    assert (row["noise: valid"], row["failed"]) == ("100%", 0)
    assert 4 < row["noise: radius ÷ error"] < widest


def test_at_most_half_fail_at_a_confidence_of_one_half():
    row = confidence.failures(2, 1, "Gaussian", seeds=100)
    assert row["issued"] == 100
    assert row["missed"] <= 50


@given(st.integers(2, 8), st.integers(1, 4), st.integers(0, 999), st.floats(-8, -1))
def test_aimed_noise_of_full_rank_stays_within_a_spectral_bound(size, count, seed, log):
    truth, sigma = jt.GroundTruth.random(size, count, 3, 0, rng=seed), 10**log
    right, left = truth.eigenvectors[:, 0], np.linalg.inv(truth.eigenvectors)[0]
    turn = np.linalg.svd(np.outer(left, right))
    noisy = truth.matrices + sigma * turn[0] @ turn[2]
    box = jt.joint_schur(noisy, certificates=[Enclosure(sigma)])
    box = box.certificates["enclosure"]
    is_spectral = any("spectral" in each for each in box.assumptions)
    assert is_spectral or log > -4 or "too small" in box.reason
    if is_spectral:
        assert (confidence.errors_of(box, truth.eigenvalues) <= box.radius).all()


def test_a_spectral_bound_is_enough_and_alpha_allows_for_it():
    truth = jt.GroundTruth.random(20, 4, 3, 1e-5)
    sigma = 1e-5 * np.linalg.norm(truth.noise, 2, axis=(1, 2))
    result = jt.joint_schur(truth.matrices, certificates=[Enclosure(sigma)])
    box = result.certificates["enclosure"]
    assert box.valid
    assert "Frobenius" not in " ".join(box.assumptions)
    assert (confidence.errors_of(box, truth.eigenvalues) <= box.radius).all()
    assert truth.distance(result.point) <= box.alpha < 1


def test_the_record_says_what_it_assumes():
    problem, result, _ = confidence.planted(5, 3, 1e-4, 0)
    box = Enclosure(noise=2e-5, confidence=0.9)(problem, result)
    stored = json.loads(json.dumps(box.to_dict(), allow_nan=False))
    assert (stored["kind"], stored["confidence"]) == ("probabilistic", 0.9)
    assert "independent Gaussian" in box.assumptions[1]
    assert box.alpha < 1
    assert "noise is too small" in Enclosure(noise=2e-7)(problem, result).reason
    estimate = jt.joint_eig(problem.matrices).noise
    for callback in (Enclosure(noise=estimate), Enclosure(noise=2e-5, estimated=True)):
        box = callback(problem, result)
        assert (box.valid, box.kind, box.confidence) == (True, "numerical", None)
        assert "replicates" in box.assumptions[1]


def test_clusters_under_random_noise():
    noise = 1e-6 * np.random.default_rng(0).standard_normal((2, 3, 3))
    values = np.array([[1, 1, 2], [3, 3, 0]])
    matrices = values[:, None] * np.eye(3) + noise
    checker = Enclosure(noise=1e-6, clusters=True)
    box = jt.joint_schur(matrices, certificates=[checker]).certificates["enclosure"]
    assert sorted(np.bincount(box.labels)) == [1, 2]
    assert (confidence.errors_of(box, values) < box.radius).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": 1, "noise": 1}, "not both"),
        ({"sigma": 1, "confidence": 0.9}, "needs noise"),
        ({"noise": 1, "confidence": 1}, "between 0 and 1"),
        ({"noise": 1, "confidence": 99}, "between 0 and 1"),
        ({"noise": -1}, "noise"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        Enclosure(**options)


@pytest.mark.parametrize("roots", [np.arange(1.0, 11), 1000 * np.arange(1.0, 7)])
@pytest.mark.parametrize("solve", [jt.joint_schur, jt.joint_eig])
def test_the_roots_of_a_companion_matrix_are_verified(roots, solve):
    checks = {"exact": Enclosure(0), "noisy": Enclosure(1e-9)}
    found = solve(scipy.linalg.companion(np.poly(roots)), certificates=checks)
    box = found.certificates["exact"]
    assert (confidence.errors_of(box, roots[None]) <= box.radius).all()
    assert box.radius.max() < 2e-5
    assert_allclose(box.center, found.eigenvalues, rtol=1e-6)
    assert "badly scaled" in found.certificates["noisy"].reason


def test_scaling_is_not_blamed_for_a_double_root():
    companion = scipy.linalg.companion(np.poly([1000.0, 1000, 3000]))
    box = jt.joint_schur(companion, certificates=[Enclosure(0)])
    assert "repeated" in box.certificates["enclosure"].reason


def test_the_roots_of_a_system_are_verified():
    matrices = applications.multiplication_matrices(*applications.katsura(3))
    box = jt.joint_eig(matrices, certificates=[Enclosure(0)]).certificates["enclosure"]
    holds = np.abs(box.center - np.c_[[1, 0, 0, 0]]) <= box.radius
    assert holds.all(axis=0).sum() == 1
    assert box.radius.max() < 1e-10


def test_the_command_line_offers_it(capsys):
    assert main(["--noise", "2.5e-4", "--confidence", "0.9", "--eig"]) == 0
    assert "(probabilistic, confidence 0.9): alpha" in capsys.readouterr().out
    for wrong in (["--confidence", "0.9"], ["--noise", "1", "--sigma", "1"]):
        with pytest.raises(SystemExit):
            main(wrong)

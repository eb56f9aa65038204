"""The code against docs/proofs.md, so that no term can be dropped unnoticed."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtri_manopt as jt
from jtri_manopt.certificates import Enclosure, _proof
from jtri_manopt.certificates._frame import NotApplicable
from jtri_manopt.certificates._proof import Eigenbasis, Rounding, ScaledFamily

U = 2.0**-53
# A unit roundoff this large brings the rounding terms into view.
COARSE = 1e-7
precise = np.vectorize(mpmath.mpmathify, otypes=[object])


def norm(array):
    return mpmath.sqrt(sum(abs(entry) ** 2 for entry in np.ravel(array)))


def transcription(matrices, sigma, vectors, point, labels, u):
    """Return the margin, the radii, ξ, ζ and α, formula by formula."""
    count, d, _ = matrices.shape
    M, V, Y, Q = map(precise, (matrices, vectors, np.linalg.inv(vectors), point))
    sigma, gamma, unit, ns = precise(sigma), 4 * (d + 2) * u, np.eye(d), range(count)

    def spectral(a, steps=5):
        if not steps:
            return norm(a)
        scale = 2 ** mpmath.frexp(norm(a))[1]
        return scale * mpmath.sqrt(
            spectral(a.conj().T @ a / scale**2, steps - 1) + gamma
        )

    def defect(a, b):
        return norm(a @ b - unit) + gamma * norm(a) * norm(b)

    theta = defect(Y, V) / (1 - defect(Y, V))
    v, w = spectral(V), (1 + theta) * spectral(Y)
    H = [Y @ m @ V for m in M]
    G, delta = [h * (1 - unit) for h in H], np.array([h.diagonal() for h in H])
    omega = [3 * gamma * norm(Y) * norm(m) * norm(V) for m in M]
    rho = [(1 + theta) * omega[n] + theta * norm(H[n]) for n in ns]
    p = np.array([norm(G[n]) + v * w * sigma[n] + rho[n] for n in ns])
    t = np.array([1 / p[n] if max(abs(delta[n])) > p[n] else 0 for n in ns])
    f, blur = norm(t * p), 4 * u * max(norm(t * column) for column in delta.T)

    margins, radii, etas, rooms = [], [], [], []
    for j in range(d):
        inside, outside = (np.flatnonzero((labels == labels[j]) == b) for b in (1, 0))
        g = min(norm(t * (delta[:, i] - delta[:, k])) for i in inside for k in outside)
        g -= blur
        c = min(len(inside) + 1, d) if np.iscomplexobj(matrices) else 2
        margins.append(g / ((1 + mpmath.sqrt(c)) * f))
        s = f / (g - f)
        near, eta = p / mpmath.sqrt(1 - s**2), s / mpmath.sqrt(1 - s**2)
        for _ in range(6):
            b = sigma * (norm(V[:, j]) + v * eta)
            row = norm(Y[j]) + theta * spectral(Y)
            r = [norm(G[n][j]) * eta + row * b[n] + rho[n] * (1 + eta) for n in ns]
            q = [norm(G[n][:, j]) + norm(G[n]) * eta + w * b[n] for n in ns]
            h = g - min(norm(t * r), f)
            eta = min(eta, norm(t * (np.array(q) + np.array(rho) * (1 + eta))) / h)
        spread = abs(delta[:, inside] - delta[:, [j]]).max(axis=1)
        radii.append(spread + near if len(inside) > 1 else np.minimum(r, near))
        etas.append(eta)
        rooms.append(h)

    s = f / min(rooms)
    xi = min(norm(etas), s / (1 - s))
    slack = 16 * (d * d + count + 100) * u
    gaps = t[:, None, None] * (delta[:, :, None] - delta[:, None])
    mix = gaps.conj() / ((abs(gaps) ** 2).sum(axis=0) + unit)
    projectors = [np.outer(V[:, j], Y[j]) for j in range(d)]
    zeta = 0
    for n in ns:
        operator = sum(
            mix[n, k, j] * np.kron(projectors[k], projectors[j].T)
            for k, j in np.ndindex(d, d)
        )
        blur = 12 * gamma * (norm(V) * norm(Y)) ** 4 * norm(mix[n]) ** 2
        zeta += t[n] * sigma[n] * mpmath.sqrt(norm(operator) ** 2 + blur)
    small = norm(t * rho) + f * (2 * xi + 2 * theta + slack)
    small *= max(norm(mix[:, k, j]) for k, j in np.ndindex(d, d))
    zeta += v * w * (norm(sum(t[n] * mix[n] * G[n] for n in ns)) + small + slack * xi)
    zeta = min(zeta, v * w * xi)

    ell = norm(np.tril(Q.conj().T @ V, -1)) + defect(Q.conj().T, Q) * v
    ell += gamma * norm(Q) * norm(V)
    z = (ell * w + zeta) / (1 - ell * w)
    alpha = -mpmath.sqrt(2) * mpmath.log(1 - z) if 0 < z < 1 else mpmath.inf
    return float(min(margins)), np.array(radii, float).T, *map(float, (xi, zeta, alpha))


def instance(name, dtype):
    """Return matrices, levels, a rough basis and a rough point."""
    base = jt.GroundTruth.random(4, 3, 9 if name == "skewed" else 2, dtype=dtype, rng=3)
    values = np.array([[0.0, 1, 2, 3], [2, 0, 3, 1], [0, 1e-5, 0, 0]]) * (1 + 0 * 1j)
    values = values * (1 + 0.3j) if dtype is complex else values.real
    if name == "cluster":
        values[:, 1] = values[:, 0] + 1e-3
    vectors = np.eye(4, dtype=dtype) if name == "tight" else base.eigenvectors
    sigma = 0.4 if name == "tight" else 2e-3
    truth = jt.GroundTruth(vectors, values, base.noise, 1e-3)
    rough = vectors + 2e-3 * base.noise[0]
    point = np.linalg.qr(vectors)[0] + 1e-5 * base.noise[1]
    return truth.matrices, np.array([sigma, sigma, 1e-2]), rough, point


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", ["plain", "tight", "skewed", "cluster"])
@pytest.mark.parametrize("u", [U, COARSE])
@pytest.mark.slow
def test_code_is_the_transcribed_proof(name, dtype, u):
    matrices, sigma, vectors, point = instance(name, dtype)
    family = ScaledFamily(matrices, sigma)
    family.rounding.eps *= u / U
    family.rounding.product *= u / U
    # The slack grows where it is a term, and not where it rounds a result.
    fine = Rounding(4, 3)
    family.rounding.up, family.rounding.down = fine.up, fine.down
    family.rounding.slack *= u / U
    basis = Eigenbasis(family, vectors)
    parts = _proof.partition(basis, may_merge=True)
    assert parts.labels.tolist() == (
        [0, 0, 1, 2] if name == "cluster" else [0, 1, 2, 3]
    )
    radii, xi = _proof.radii(basis, parts)
    zeta = _proof.displacement(basis, parts.reach, xi)
    found = parts.margin, radii, xi, zeta, _proof.distance(basis, point, zeta)
    with mpmath.workdps(40):
        levels = sigma / family.scale
        expected = transcription(
            family.matrices, levels, vectors, point, parts.labels, u
        )
    for ours, proved in zip(found, expected, strict=True):
        assert_allclose(ours, proved, rtol=1e-10)
    # And what is left of the difference is on the safe side.
    assert parts.margin <= expected[0]
    assert (radii >= expected[1]).all()


def test_rounding_up_and_down_covers_a_long_sum_and_an_underflow():
    rounding, terms = Rounding(30, 1), [1.0] + [0.99 * U] * 899
    lost = float(np.cumsum(terms)[-1])
    assert lost < sum(map(Fraction, terms)) < rounding.up(lost)
    terms = [1.0] + [1.01 * U] * 899
    gained = float(np.cumsum(terms)[-1])
    assert rounding.down(gained) < sum(map(Fraction, terms)) < gained
    assert rounding.norm(np.array([1e-170])) >= 1e-170
    assert rounding.down(0.0) < 0


@pytest.mark.parametrize("scale", [1.0, 2.0**-1060])
def test_stored_boxes_hold_the_exact_ones_and_lie_in_their_hull(scale):
    family = ScaledFamily(scale * np.diag([1.1, 1.3])[None], np.zeros(1))
    diagonals, radius = np.array([[1e-17, -1e-3 / 3]]), np.full((1, 2), 1e-30)
    center, stored, hull = family.boxes(diagonals, radius)
    unit, shift = Fraction(family.scale[0]), Fraction(family.shift[0])
    for j in range(2):
        slip = abs(Fraction(center[0, j]) - unit * (Fraction(diagonals[0, j]) + shift))
        assert slip + unit * Fraction(radius[0, j]) <= Fraction(stored[0, j])
        assert slip + Fraction(stored[0, j]) <= unit * Fraction(hull[0, j])


def test_a_basis_that_rounding_could_make_singular_is_refused():
    family = ScaledFamily(np.diag([1.0, 2])[None], np.zeros(1))
    with pytest.raises(NotApplicable, match="dependent"):
        Eigenbasis(family, np.array([[1, 1], [0, 1e-15]]))


def enclose(matrix, sigma, **options):
    problem = jt.JointTriangularization(matrix)
    return Enclosure(sigma, **options)(problem, np.eye(len(matrix)))


def test_a_box_holds_no_second_eigenvalue():
    box = enclose(np.diag([0, 2.5]), 1)
    for truth in ([0, 1.5], [1, 2.5]):
        holds = np.abs(box.center.T - truth) <= box.radius.T
        assert (holds == np.eye(2)).all()


@pytest.mark.parametrize(("gap", "is_valid"), [(2.41, False), (2.5, True)])
def test_the_gap_that_is_needed(gap, is_valid):
    assert enclose(np.diag([0, gap]), 1).valid == is_valid


def test_boxes_that_storing_would_widen_onto_a_neighbour_are_refused():
    assert "roundings apart" in enclose(np.diag([0, 3e-308]), 0).reason


def test_a_box_must_stay_clear_of_where_a_neighbours_eigenvalue_may_be():
    basis = Eigenbasis(
        ScaledFamily(np.diag([0, 1.0])[None], np.full(1, 0.3)), np.eye(2)
    )
    parts = _proof.partition(basis, may_merge=False)
    clear = [
        _proof.holds_no_other(basis, parts, np.full((1, 2), r)) for r in (0.6, 0.8)
    ]
    assert clear == [True, False]

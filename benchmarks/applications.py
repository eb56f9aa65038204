"""Joint eigenvalue problems from polynomial systems and signal processing."""

import itertools

import numpy as np
import scipy.signal
import sympy
from numpy.lib.stride_tricks import sliding_window_view


def katsura(order):
    """Return the equations and variables of the Katsura system: 2^order roots."""
    variables = sympy.symbols(f"u0:{order + 1}")

    def u(index):
        return variables[abs(index)] if abs(index) <= order else 0

    span = range(-order, order + 1)
    equations = [sum(u(k) * u(m - k) for k in span) - u(m) for m in range(order)]
    return [*equations, sum(map(u, span)) - 1], variables


def multiplication_matrices(equations, variables):
    """Return the matrices of multiplication by each variable in the quotient ring."""
    ring, *generators = sympy.ring(variables, sympy.QQ, sympy.grevlex)
    groebner = sympy.groebner(equations, *variables, order="grevlex", domain=sympy.QQ)
    ideal = [ring(polynomial) for polynomial in groebner.exprs]
    basis, columns = [ring.one.LM], []
    for monomial in basis:  # Grows until it is closed under multiplication.
        columns.append([(x * ring({monomial: 1})).rem(ideal) for x in generators])
        for term in itertools.chain(*columns[-1]):
            if term not in basis:
                basis.append(term)
    table = [[[float(p.get(b, 0)) for b in basis] for p in row] for row in columns]
    return np.transpose(table, (1, 2, 0))


def residuals(equations, variables, roots):
    """Return the norm of the equations at each column of ``roots``."""
    return np.linalg.norm(sympy.lambdify(variables, equations)(*roots), axis=0)


def polished(equations, variables, roots):
    """Return the columns of ``roots`` after three steps of Newton's method."""
    system = sympy.Matrix(equations)
    values, slopes = (
        sympy.lambdify(variables, part) for part in (system, system.jacobian(variables))
    )
    roots = roots.astype(complex)
    for root, _ in itertools.product(roots.T, range(3)):
        root -= np.linalg.solve(slopes(*root), values(*root))[:, 0]
    return roots


def rayleigh_quotients(matrices, rng):
    """Return two-sided Rayleigh quotients, (N, d), from one random pencil."""
    pencil = np.tensordot(rng.standard_normal(len(matrices)), matrices, 1)
    vectors = np.linalg.eig(pencil)[1]
    return np.einsum("nii->ni", np.linalg.solve(vectors, matrices @ vectors))


def esprit_matrices(frequencies, samples, noise, rng):
    """Return the two shift matrices of a noisy sum of 2-D complex sinusoids.

    ``frequencies`` is (2, d), in cycles per sample. The joint eigenvalues are
    ``exp(2πi · frequencies)``, paired.
    """
    count, window = frequencies.shape[1], samples // 2
    rows, columns = np.exp(2j * np.pi * frequencies[:, None] * np.c_[:samples])
    signal = rows * np.exp(2j * np.pi * rng.random(count)) @ columns.T
    signal += noise * (rng.standard_normal((samples, samples, 2)) @ [1, 1j]) / 2**0.5
    hankel = sliding_window_view(signal, (window, window)).reshape(-1, window**2).T
    space = np.linalg.svd(hankel)[0][:, :count].reshape(window, window, count)
    shifts = [(space[:-1], space[1:]), (space[:, :-1], space[:, 1:])]
    return np.array(
        [
            np.linalg.lstsq(a.reshape(-1, count), b.reshape(-1, count), rcond=None)[0]
            for a, b in shifts
        ]
    )


def resonances(rng, size, samples=10_000):
    """Mix sources that each ring at one frequency: (size, samples)."""
    radii, angles = rng.uniform(0.5, 0.98, size), rng.uniform(0.05, 3, size)
    sources = [
        scipy.signal.lfilter([1], [1, -2 * r * np.cos(a), r * r], noise)
        for r, a, noise in zip(
            radii, angles, rng.normal(size=(size, samples)), strict=True
        )
    ]
    return rng.normal(size=(size, size)) @ sources


def simulated_eeg(rng, size=32, samples=30_000):
    """Mix three times more sources than channels, with alike spectra near 1/f."""
    count, frequencies = 3 * size, np.linspace(0.5, 64, samples // 2 + 1)
    slopes, peaks, heights = rng.uniform([0.3, 6, 0], [1, 24, 0.5], (count, 3)).T[
        ..., None
    ]
    spectra = frequencies**-slopes + heights * np.exp(-((frequencies - peaks) ** 2) / 4)
    sources = np.fft.irfft(spectra * np.fft.rfft(rng.normal(size=(count, samples))))
    return rng.normal(size=(size, count)) / np.arange(1, count + 1) @ sources


def whitened(signals):
    """Return the signals, (d, samples), with mean zero and covariance I."""
    centred = signals - signals.mean(axis=1, keepdims=True)
    return np.linalg.svd(centred, full_matrices=False)[2] * signals.shape[1] ** 0.5


def lagged_covariances(signals, count=20):
    """Whiten the signals, (d, samples), and return SOBI's symmetric matrices."""
    white = whitened(signals)
    lagged = np.array([white[:, k:] @ white[:, :-k].T for k in range(1, count + 1)])
    return (lagged + lagged.swapaxes(1, 2)) / (2 * white.shape[1])


def cumulant_matrices(signals):
    """Whiten the signals, (d, samples), and return JADE's d(d+1)/2 matrices."""
    size, samples = signals.shape
    white, unit, matrices = whitened(signals), np.eye(size), []
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        moment = white * white[i] * white[j] @ white.T / samples
        pair = np.outer(unit[i], unit[j])
        cumulant = moment - unit[i, j] * unit - pair - pair.T
        matrices.append(cumulant if i == j else 2**0.5 * cumulant)
    return np.array(matrices)

"""Problems estimated from noisy signals: ``python -m benchmarks.signals [SEEDS]``.

Each kind takes a generator, and builds a `Measured` as its users would.
"""

import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import applications, kinds
from benchmarks.common import print_table


class Measured(NamedTuple):
    """The matrices, the eigenvalues that matter, (N, k), and joint_eig's options."""

    matrices: np.ndarray
    eigenvalues: np.ndarray
    options: dict


def _complex_noise(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def surplus_modes(rng, order=12, noise=0.01):
    """Identify three damped modes from four sensors, with too high a model order."""
    angles = np.sort(rng.uniform(0.1, 0.4, 3)) + np.array([0, 0.3, 0.7])
    poles = np.exp(1j * angles - 0.01 * angles)
    shapes = rng.standard_normal((4, 3))
    record = (shapes @ np.vander(poles, 500, increasing=True)).real
    record += noise * rng.standard_normal(record.shape)
    hankel = np.vstack([record[:, lag : lag + 460] for lag in range(40)])
    observability = np.linalg.svd(hankel, full_matrices=False)[0][:, :order]
    shifts = [
        np.linalg.pinv(observability[: -4 * lag]) @ observability[4 * lag :]
        for lag in (1, 2)
    ]
    return Measured(np.array(shifts), poles ** np.c_[[1, 2]], {})


def close_sources(rng, decibels=12, gap=0.02):
    """Run ESPRIT on an image of four waves, two of which are within its resolution."""
    frequencies = np.array([[0, gap, 0.25, -0.3], [0, gap, -0.2, 0.2]])
    frequencies += rng.uniform(-0.1, 0.1, (2, 1))
    noise = 10 ** (-decibels / 20)
    matrices = applications.esprit_matrices(frequencies, 16, noise, rng)
    return Measured(matrices, np.exp(2j * np.pi * frequencies), {})


def mode_decomposition(rng, noise=0.01):
    """Run DMD on a field of six modes, for the shifts by one step and by two."""
    half = np.exp(1j * (rng.uniform(0.1, 0.3, 3) + np.array([0, 0.4, 0.9])) - 0.005)
    poles = np.append(half, half.conj())
    field = (_complex_noise(rng, (60, 3)) @ np.vander(half, 102, increasing=True)).real
    field += noise * rng.standard_normal(field.shape)
    left, values, right = np.linalg.svd(field[:, :100], full_matrices=False)
    inverse = right[:6].T / values[:6]
    matrices = [left[:, :6].T @ field[:, lag : lag + 100] @ inverse for lag in (1, 2)]
    return Measured(np.array(matrices), poles ** np.c_[[1, 2]], {})


def tones(rng, noise=0.01):
    """Run Prony's method on five damped tones, and state the noise truly."""
    angles = np.array([0.3, 0.38, 0.9, 1.5, 2.1]) + rng.uniform(-0.005, 0.005, 5)
    poles = np.exp(1j * angles - rng.uniform(0.02, 0.07, 5))
    signal = np.vander(poles, 60, increasing=True).sum(axis=0)
    signal += noise * _complex_noise(rng, 60)
    lags = np.arange(30) + np.c_[:30]
    options = {"b": signal[lags], "rank": 5, "sigma": 30 * noise}
    return Measured(signal[None, lags + 1], poles[None], options)


def epochs(rng, powers, samples):
    """Return sample covariances, (N, d, d), of sources with these powers, (N, d).

    The mixing, (d, d), is returned too.
    """
    count, size = powers.shape
    mixing = rng.standard_normal((size, size))
    sources = np.sqrt(powers)[..., None] * rng.standard_normal((count, size, samples))
    sensors = mixing @ sources
    return sensors @ sensors.swapaxes(1, 2) / samples, mixing


def spikes(rng, size=14, samples=700):
    """Separate sources of which only three change their power, each in one epoch."""
    powers = np.ones((3, size))
    np.fill_diagonal(powers, rng.uniform(0.35, 0.5, 3))
    covariances, _ = epochs(rng, powers, samples)
    shares = powers / powers.mean(axis=0)
    return Measured(covariances, shares[:, :3], {"b": covariances.mean(axis=0)})


def regimes(rng, size=4, count=3, samples=200):
    """Separate a few sources from the covariances of a few short epochs."""
    powers = rng.lognormal(sigma=0.5, size=(count, size))
    covariances, _ = epochs(rng, powers, samples)
    shares = powers / powers.mean(axis=0)
    return Measured(covariances, shares, {"b": covariances.mean(axis=0)})


def uneven_gains(rng, size=4, count=4, spread=10, noise=1e-3):
    """Measure a pencil through channels whose gains scale its noise too."""
    values = np.exp(2j * np.pi * rng.random((count + 1, size)))
    slices = kinds.basis(rng, size, 3) * values[:, None] @ kinds.basis(rng, size, 3)
    slices += noise * _complex_noise(rng, slices.shape)
    rows = rng.permutation(np.geomspace(1, spread, size))
    columns = rng.permutation(np.geomspace(1, spread, size))
    slices *= np.outer(rows, columns)
    return Measured(slices[:-1], values[:-1] / values[-1], {"b": slices[-1]})


KINDS = {
    "modal analysis, order 12 for 6 poles": surplus_modes,
    "the same, order 30": partial(surplus_modes, order=30),
    "ESPRIT, close sources at 12 dB": close_sources,
    "ESPRIT, sources far apart": partial(close_sources, gap=0.12),
    "DMD": mode_decomposition,
    "Prony, with the true sigma": tones,
    "three sources over a flat bulk": spikes,
    "three short epochs": regimes,
    "a pencil with uneven gains": uneven_gains,
}


def nearest_columns(found, expected):
    """Return the column of ``found``, (N, d), for each of ``expected``, (N, k)."""
    distances = np.abs(found[:, None] - expected[..., None]).max(axis=0)
    return linear_sum_assignment(distances**2)[1]


def rival(case, rng):
    """Divide by B, within any given rank, and take the five-line Rayleigh quotients."""
    matrices = case.matrices
    if "b" in case.options:
        left, values, right = np.linalg.svd(case.options["b"])
        rank = case.options.get("rank", len(values))
        projected = left[:, :rank].conj().T @ matrices @ right[:rank].conj().T
        matrices = projected / values[:rank, None]
    return applications.rayleigh_quotients(matrices, rng)


def row(name, kind, seeds):
    """Return the medians and the shares for one kind."""
    ratios, covered, merged, withheld = [], [], [], []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        case = kind(rng)
        result = jt.joint_eig(case.matrices, **case.options)
        ours = nearest_columns(result.eigenvalues, case.eigenvalues)
        errors = np.abs(result.eigenvalues[:, ours] - case.eigenvalues)
        theirs = rival(case, rng)
        theirs = theirs[:, nearest_columns(theirs, case.eigenvalues)]
        ratios.append(
            np.linalg.norm(theirs - case.eigenvalues) / np.linalg.norm(errors)
        )
        covered.append(np.mean(errors < 1.96 * result.standard_errors[:, ours]))
        repeats = [c.indices for c in result.clusters if c.multiplicity > 1]
        merged.append(any(np.isin(ours, indices).any() for indices in repeats))
        withheld.append(result.eigenvectors is None)
    return {
        "problem": name,
        "the rival's error ÷ ours": np.median(ratios),
        "95% intervals cover": f"{np.mean(covered):.0%}",
        "falsely averaged": f"{np.mean(merged):.0%}",
        "vectors withheld": f"{np.mean(withheld):.0%}",
    }


def main(seeds=100):
    """Print the table."""
    rows = [row(name, kind, seeds) for name, kind in KINDS.items()]
    print_table(f"Problems from noisy signals, {seeds} seeds of each", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.ConvergenceWarning)
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))

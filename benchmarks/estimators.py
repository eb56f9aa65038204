"""Matrices estimated from samples, as their users estimate them.

An estimator maps a generator to a `Study`. Nothing here comes from the package.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks import kinds

GROUPS = 20


class Study(NamedTuple):
    """Moments of equal groups of samples, and how matrices are made from their mean.

    For a pencil the last matrix is ``B``.
    """

    moments: np.ndarray
    estimate: Callable
    eigenvalues: np.ndarray
    is_pencil: bool = False

    def resampled(self, resampling, rng):
        """Return the matrices from all samples, and their replicates."""
        moments, total = self.moments, self.moments.sum(axis=0)
        means = {
            "jackknife": (total - moments) / (GROUPS - 1),
            "bootstrap": moments[rng.integers(GROUPS, size=(GROUPS, GROUPS))].mean(1),
            "blocks": moments,
        }[resampling]
        return self.estimate(total / GROUPS), np.array([*map(self.estimate, means)])


def _counted(rng, probabilities, samples):
    counts = rng.multinomial(samples // GROUPS, probabilities.ravel(), GROUPS)
    return counts.reshape(GROUPS, *probabilities.shape) / (samples // GROUPS)


def _observable(rank):
    """Reduce the slices ``P[:, n, :]`` by an SVD of their sum, and divide by it."""

    def estimate(triples):
        left, values, right = np.linalg.svd(triples.sum(axis=1))
        return (
            left[:, :rank].T @ triples.swapaxes(0, 1) @ right[:rank].T / values[:rank]
        )

    return estimate


def topic_model(rng, samples=200_000):
    """Count the first three words of documents that have one topic each."""
    rank = rng.integers(3, 6)
    topics = rng.dirichlet(np.full(2 * rank, 0.5), rank).T
    shares = rng.dirichlet(np.full(rank, 10))
    triples = np.einsum("r,ir,jr,kr->ijk", shares, topics, topics, topics)
    return Study(_counted(rng, triples, samples), _observable(rank), topics)


def hidden_markov_model(rng, samples=500_000):
    """Count three symbols in a row. The eigenvalues are the emission probabilities."""
    rank = rng.integers(2, 5)
    emissions = rng.dirichlet(np.full(2 * rank, 0.4), rank).T
    moves = 0.7 * np.eye(rank) + 0.3 * rng.dirichlet(np.ones(rank), rank).T
    before, after = emissions @ moves.T / rank, emissions @ moves
    triples = np.einsum("ir,jr,kr->ijk", before, emissions, after)
    return Study(_counted(rng, triples, samples), _observable(rank), emissions)


def _lagged_moments(rng, poles, lags, samples):
    """Mix autoregressive sources, and return each group's lagged covariances."""
    size, length = len(poles), samples // GROUPS
    shocks = kinds.basis(rng, size, 2) @ rng.standard_normal((size, samples + 200))
    pairs = zip(poles, shocks, strict=True)
    sources = [scipy.signal.lfilter([1], [1, -pole], row) for pole, row in pairs]
    signals = kinds.basis(rng, size, 3) @ sources
    groups = signals[:, 200:].reshape(size, GROUPS, length).swapaxes(0, 1)
    earlier = [signals[:, 200 - lag :][:, :samples] for lag in range(lags + 1)]
    earlier = np.reshape(earlier, (lags + 1, size, GROUPS, length))
    return np.einsum("git,ljgt->glij", groups, earlier, optimize=True) / length


def autoregression(rng, samples=20_000, poles=None):
    """Regress a process on its past: ``C_k C_0⁻¹`` estimates the k-th power."""
    if poles is None:
        poles = np.linspace(-0.7, 0.9, rng.integers(3, 7))
    moments = _lagged_moments(rng, poles, 3, samples)
    return Study(moments, lambda c: c[1:] @ np.linalg.inv(c[0]), poles ** np.c_[1:4])


def repeated_pole(rng):
    """Do the same with a double pole, which gives a cluster."""
    return autoregression(rng, 100_000, np.array([-0.6, 0.3, 0.8, 0.8]))


def lagged_pencil(rng):
    """Leave the division to ``b``."""
    study = autoregression(rng)
    return study._replace(estimate=lambda c: np.roll(c, -1, axis=0), is_pencil=True)


def covariances(rng, size=6, count=8, samples=4000):
    """Mix sources whose variances change between epochs; ``B`` is the first epoch's."""
    mixing = rng.standard_normal((size, size))
    variances = rng.uniform(0.2, 2, (count + 1, size))
    sources = rng.standard_normal((GROUPS, count + 1, size, samples // GROUPS))
    signals = mixing @ (np.sqrt(variances)[..., None] * sources)
    moments = signals @ signals.swapaxes(2, 3) / (samples // GROUPS)
    return Study(moments, np.asarray, variances[:-1] / variances[-1], is_pencil=True)


def _shifts(space):
    """Return ESPRIT's two matrices from a signal space, (rows, columns, d)."""
    pairs = [(space[:-1], space[1:]), (space[:, :-1], space[:, 1:])]
    size = space.shape[2]
    return np.array(
        [np.linalg.pinv(a.reshape(-1, size)) @ b.reshape(-1, size) for a, b in pairs]
    )


def _waves(side, frequencies):
    return np.exp(2j * np.pi * np.indices((side, side)).T.swapaxes(0, 1) @ frequencies)


def array_esprit(rng, snapshots=400):
    """Find the directions of five sources from the snapshots of a 5 x 5 array."""
    steering = _waves(5, kinds.FREQUENCIES).reshape(25, 5)
    sources, noise = (
        rng.standard_normal((GROUPS, n, snapshots // GROUPS, 2)) @ [1, 1j]
        for n in (5, 25)
    )
    signals = steering @ sources + 0.5 * noise

    def estimate(covariance):
        return _shifts(np.linalg.eigh(covariance)[1][:, -5:].reshape(5, 5, 5))

    moments = signals @ signals.conj().swapaxes(1, 2)
    return Study(moments, estimate, np.exp(2j * np.pi * kinds.FREQUENCIES))


class GridStudy(NamedTuple):
    """One noisy image, which has no samples to leave out: residuals are drawn anew."""

    image: np.ndarray
    eigenvalues: np.ndarray
    is_pencil: bool = False

    @staticmethod
    def estimate(image):
        """Return ESPRIT's matrices."""
        windows = sliding_window_view(image, (6, 6)).reshape(-1, 36).T
        return _shifts(np.linalg.svd(windows)[0][:, :5].reshape(6, 6, 5))

    def resampled(self, resampling, rng):
        """Return the matrices, and replicates by a residual bootstrap."""
        assert resampling == "bootstrap"
        matrices = self.estimate(self.image)
        vectors = np.linalg.eig(matrices[0] + 0.7 * matrices[1])[1]
        roots = np.einsum("nii->ni", np.linalg.solve(vectors, matrices @ vectors))
        waves = _waves(len(self.image), np.angle(roots) / (2 * np.pi)).reshape(-1, 5)
        fitted = waves @ np.linalg.lstsq(waves, self.image.ravel(), rcond=None)[0]
        fitted = fitted.reshape(self.image.shape)
        residuals = rng.choice((self.image - fitted).ravel(), (GROUPS, *fitted.shape))
        return matrices, np.array([*map(self.estimate, fitted + residuals)])


def grid_esprit(rng):
    """Find five tones in one 12 x 12 image."""
    image = _waves(12, kinds.FREQUENCIES) @ np.exp(2j * np.pi * rng.random(5))
    image += 0.2 * rng.standard_normal((12, 12, 2)) @ [1, 1j]
    return GridStudy(image, np.exp(2j * np.pi * kinds.FREQUENCIES))


def counted_transitions(rng):
    """Estimate a chain's transition matrices over three times, from counted runs."""
    (rates, spectrum), times = kinds.birth_and_death(rng, 5), np.c_[[0.2, 0.5, 1]]
    exact = scipy.linalg.expm(times[..., None] * rates)
    counts = rng.multinomial(1000, exact, (GROUPS, *exact.shape[:2]))
    return Study(counts / 1000, np.asarray, np.exp(times * spectrum))

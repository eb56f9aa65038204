"""Matrices estimated from samples: ``python -m benchmarks.sampled [PART]``.

The parts are vectors, intervals and separation; by default all. Separation also takes
the name of a .npz file with ``signals``, (channels, samples), after it.
"""

import sys
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import estimators, kinds
from benchmarks.common import best_times, matching, print_table

STUDIES = [
    (estimators.topic_model, "jackknife"),
    (estimators.topic_model, "bootstrap"),
    (estimators.hidden_markov_model, "jackknife"),
    (estimators.autoregression, "jackknife"),
    (estimators.autoregression, "blocks"),
    (estimators.repeated_pole, "jackknife"),
    (estimators.lagged_pencil, "jackknife"),
    (estimators.covariances, "jackknife"),
    (estimators.counted_transitions, "bootstrap"),
    (estimators.array_esprit, "jackknife"),
    (estimators.grid_esprit, "bootstrap"),
]


def solved(study, matrices, **options):
    """Call joint_eig, with the last matrix as ``b`` if the study is of a pencil."""
    if study.is_pencil:
        return jt.joint_eig(matrices[:-1], b=matrices[-1], **options)
    return jt.joint_eig(matrices, **options)


def withheld(estimator, seeds):
    """Return the share of runs that give no eigenvectors."""
    studies = (estimator(np.random.default_rng(seed)) for seed in range(seeds))
    results = (solved(s, s.estimate(s.moments.mean(axis=0))) for s in studies)
    return np.mean([not result.has_eigenbasis for result in results])


def triangular(rng, noise):
    """Return a study of matrices that share a flag, and do not commute."""
    size, count = rng.integers(3, 9), rng.integers(2, 6)
    triangles = np.triu(rng.standard_normal((count, size, size)))
    turn = kinds.basis(rng, size, 1)
    matrices = turn @ triangles @ turn.T + noise * rng.standard_normal(triangles.shape)
    return estimators.Study(matrices[None], np.asarray, None)


def vectors(seeds=400):
    """Count the runs without eigenvectors, where they exist and where they do not."""
    cases = {e.__name__: e for e, _ in STUDIES if e is not estimators.grid_esprit}
    cases["topic_model, 5,000 samples"] = partial(estimators.topic_model, samples=5000)
    for noise in (1e-3, 1e-2, 1e-1):
        cases[f"not commuting, noise {noise}"] = partial(triangular, noise=noise)
    rows = [{"": k, "withheld": f"{withheld(e, seeds):.1%}"} for k, e in cases.items()]
    print_table(f"Runs without eigenvectors, of {seeds}", rows)


def scores(estimator, resampling, seeds):
    """Return each error over its standard error, with replicates and without them.

    The third value is the share of runs with a warning.
    """
    resampled, white, warned = [], [], 0
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        study = estimator(rng)
        matrices, replicates = study.resampled(resampling, rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = solved(
                study, matrices, replicates=replicates, resampling=resampling
            )
            plain = solved(study, matrices)
        order = matching(result.eigenvalues, study.eigenvalues)
        errors = np.abs(result.eigenvalues[:, order] - study.eigenvalues)
        resampled.extend((errors / result.standard_errors[:, order]).flat)
        white.extend((errors / plain.standard_errors[:, order]).flat)
        warned += bool(caught)
    return np.array(resampled), np.array(white), warned / seeds


def intervals(seeds=100):
    """Measure how often the 95% intervals cover, and if they are too wide."""
    rows = []
    for estimator, resampling in STUDIES:
        resampled, white, warned = scores(estimator, resampling, seeds)
        rows.append(
            {
                "estimator": estimator.__name__,
                "resampling": resampling,
                "covered": f"{np.mean(resampled <= 1.96):.1%}",
                "width ÷ that for 95%": 1.96 / np.quantile(resampled, 0.95),
                "covered without replicates": f"{np.mean(white <= 1.96):.0%}",
                "warned": f"{warned:.0%}",
            }
        )
    print_table(
        f"95% intervals from {estimators.GROUPS} replicates, {seeds} seeds", rows
    )


def amari_index(product):
    """Return how far a square matrix is from a scaled permutation: 0 to 1."""
    sizes, size = np.abs(product), len(product)
    excess = sum(
        (sizes / sizes.max(axis=k, keepdims=True)).sum() - size for k in (0, 1)
    )
    return excess / (2 * size * (size - 1))


def off_diagonal_share(unmixing, covariances):
    """Return the RMS correlation that is left between different sources."""
    unmixed = unmixing @ covariances @ unmixing.T
    roots = np.sqrt(np.einsum("nii->ni", unmixed))
    correlations = unmixed / roots[:, None] / roots[..., None]
    return np.sqrt(np.mean(correlations[:, ~np.eye(len(unmixing), dtype=bool)] ** 2))


def mixed_covariances(rng, size, count, samples=1000):
    """Return the epochs' sample covariances, (N, d, d), and the mixing."""
    mixing = rng.standard_normal((size, size))
    levels = np.sqrt(rng.uniform(0.2, 2, (count, size, 1)))
    signals = mixing @ (levels * rng.standard_normal((count, size, samples)))
    return signals @ signals.swapaxes(1, 2) / samples, mixing


def separation(*paths):
    """Race pyRiemann's uwedge. ``B`` is the first covariance, or the mean of all."""
    from pyriemann.geometry.ajd import uwedge

    methods = {
        "uwedge": lambda c: uwedge(c)[0],
        "b=C[0]": lambda c: jt.joint_eig(c[1:], b=c[0]).eigenvectors.T,
        "b=mean": lambda c: jt.joint_eig(c, b=c.mean(axis=0)).eigenvectors.T,
    }
    cases = {}
    for size, count in [(5, 5), (10, 10), (10, 100), (30, 10), (30, 100)]:
        draws = [
            mixed_covariances(np.random.default_rng(s), size, count) for s in range(9)
        ]
        cases[f"{size}, {count}"] = [
            (c, lambda w, a=mixing: amari_index(w @ a)) for c, mixing in draws
        ]
    for path in paths:
        signals = np.load(path)["signals"]
        epochs = np.array([*map(np.cov, np.array_split(signals, 10, axis=1))])
        cases["measured"] = [(epochs, partial(off_diagonal_share, covariances=epochs))]
    rows = []
    for name, draws in cases.items():
        row = {"d, N": name}
        times = np.array(
            [
                best_times([partial(m, c) for m in methods.values()], 0.01, 1)
                for c, _ in draws
            ]
        )
        for k, (label, method) in enumerate(methods.items()):
            row[f"{label}: error"] = np.median([error(method(c)) for c, error in draws])
            if k:
                row[f"{label}: time ÷"] = np.median(times[:, k] / times[:, 0])
        rows.append(row)
    print_table("Blind source separation; times are over uwedge's", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (vectors, intervals, separation)}
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in sys.argv[1:2] or parts:
            parts[name](*sys.argv[2:])

"""Ordinary inputs against planted ones: ``python -m benchmarks.worst_cases``."""

import time
import warnings
from functools import partial

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import composer, estimators, kinds
from benchmarks.common import best_times, print_table

SEEDS = 5


def multiple_roots(rng, noise):
    """Multiply by x and by y on a grid of multiple roots, in a dense basis."""
    axes = [
        rng.choice(np.arange(-3, 4), 2, replace=False).repeat(m)
        for m in ([3, 2], [2, 1])
    ]
    x, y = (scipy.linalg.companion(np.poly(roots)) for roots in axes)
    turn = kinds.basis(rng, 15, 1)
    matrices = turn @ [np.kron(x, np.eye(3)), np.kron(np.eye(5), y)] @ turn.T
    return matrices + noise * rng.standard_normal(matrices.shape)


def unrelated(rng, size, count, is_symmetric=False):
    """Draw matrices that have nothing in common."""
    matrices = rng.standard_normal((count, size, size))
    return matrices + is_symmetric * matrices.swapaxes(1, 2)


def triangular(rng):
    """Draw noisy matrices that share a flag, and do not commute."""
    turn, (upper, noise) = kinds.basis(rng, 20, 1), rng.standard_normal((2, 5, 20, 20))
    return turn @ np.triu(upper) @ turn.T + 1e-4 * noise


def sampled(rng):
    """Estimate a topic model's observable matrices."""
    study = estimators.topic_model(rng)
    return study.estimate(study.moments.mean(axis=0))


CASES = {
    "multiple roots, exact": partial(multiple_roots, noise=0),
    "multiple roots, noise 1e-8": partial(multiple_roots, noise=1e-8),
    "multiple roots, noise 1e-4": partial(multiple_roots, noise=1e-4),
    "a hopping chain": lambda rng: composer.hopping_chain(rng, 2, 40).matrices,
    "a spin ring": lambda rng: kinds.heisenberg(rng, 6)[0],
    "triangular, not commuting": triangular,
    "a topic model": sampled,
    "ESPRIT": lambda rng: kinds.esprit(rng)[0],
    "1% noise at κ = 100": lambda rng: kinds.ill_conditioned(rng)[0],
    "unrelated, small": partial(unrelated, size=10, count=3),
    "unrelated, two": partial(unrelated, size=40, count=2),
    "unrelated, large": partial(unrelated, size=80, count=3),
    "unrelated, symmetric": partial(unrelated, size=40, count=5, is_symmetric=True),
}


def slowdown(function, matrices):
    """Return the time over that for a planted noisy family of this size and field."""
    count, size, _ = matrices.shape
    dtype = complex if np.iscomplexobj(matrices) else float
    planted = jt.GroundTruth.random(size, count, dtype=dtype).matrices
    began = time.perf_counter()
    function(matrices)
    seconds = time.perf_counter() - began
    if seconds < 0.1:
        (seconds,) = best_times([partial(function, matrices)], 0.01, 2)
    return seconds / best_times([partial(function, planted)], 0.02, 2)[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    with threadpool_limits(1):
        for name, kind in CASES.items():
            families = [kind(np.random.default_rng(seed)) for seed in range(SEEDS)]
            rows.append(
                {"input": name, "d, N": f"{families[0].shape[1]}, {len(families[0])}"}
            )
            for function in (jt.joint_eig, jt.joint_schur):
                ratios = [slowdown(function, matrices) for matrices in families]
                rows[-1][function.__name__] = (
                    f"{np.median(ratios):.2g} ({max(ratios):.3g})"
                )
    print_table(
        f"Time ÷ a planted family's: the median of {SEEDS}, and the worst", rows
    )

"""joint_eig on the families that users bring: ``python -m benchmarks.field [PART]``.

The parts are accuracy, coverage and speed; by default all.
"""

import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import applications, kinds
from benchmarks.common import best_times, matching, print_table

SEEDS = 100
# A hundred units of rounding, relative to a matrix's size.
ROUNDING = 100 * np.finfo(float).eps


class Trial(NamedTuple):
    """Each method's error on one family, and whether joint_eig gave a warning."""

    ours: float
    schur: float
    rival: float
    warned: bool

    @property
    def is_silently_wrong(self):
        """Whether we lose by more than ten times, above rounding, and say nothing."""
        return self.ours > max(10 * self.rival, ROUNDING) and not self.warned


def relative_error(found, expected):
    """Return the largest error, each row relative to its largest eigenvalue."""
    sizes = np.abs(expected).max(axis=1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1)
    found, expected = found / sizes, expected / sizes
    return float(np.abs(found[:, matching(found, expected)] - expected).max())


def trial(kind, seed):
    """Run the three methods on one family."""
    rng = np.random.default_rng(seed)
    matrices, expected = kind(rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = jt.joint_eig(matrices).eigenvalues
        warned = bool(caught)
        schur = jt.joint_schur(matrices).eigenvalues
    found = ours, schur, applications.rayleigh_quotients(matrices, rng)
    return Trial(*(relative_error(values, expected) for values in found), warned)


def accuracy():
    """Compare the errors, kind by kind."""
    for title, group in [("Exact", kinds.EXACT), ("Noisy", kinds.NOISY)]:
        rows = []
        for kind in group:
            trials = [trial(kind, seed) for seed in range(SEEDS)]
            ours, schur, rival, _ = np.median(trials, axis=0)
            rows.append(
                {
                    "kind": kind.__name__,
                    "median error": ours,
                    "joint_schur ÷ ours": schur / ours,
                    "rival ÷ ours": rival / ours,
                    "silently wrong": sum(t.is_silently_wrong for t in trials),
                    "warned": sum(t.warned for t in trials),
                }
            )
        print_table(f"{title} families, {SEEDS} seeds of each", rows)


def covered(kind, seeds):
    """Return how often 1.96 standard errors hold the truth, for each matrix: (N,)."""
    inside = []
    for seed in range(seeds):
        matrices, expected = kind(np.random.default_rng(seed))
        result = jt.joint_eig(matrices)
        sizes = np.abs(expected).max(axis=1, keepdims=True)
        order = matching(result.eigenvalues / sizes, expected / sizes)
        errors = np.abs(result.eigenvalues[:, order] - expected)
        inside.append(errors <= 1.96 * result.standard_errors[:, order])
    return np.mean(inside, axis=(0, 2))


def coverage():
    """Count the intervals that hold the truth, under noise of several kinds."""
    levels = {
        "one of 4 is 100 times noisier": [1, 1, 1, 100],
        "one of 4 is 100 times cleaner": [1, 100, 100, 100],
        "4 levels from 1 to 100": np.geomspace(1, 100, 4),
        "10 levels from 1 to 100": np.geomspace(1, 100, 10),
    }
    cases = {
        f"{name}, d = {size}": partial(
            kinds.uneven_noise, shares=1e-5 * np.array(shares), size=size
        )
        for name, shares in levels.items()
        for size in (4, 10)
    }
    cases |= {kind.__name__: kind for kind in kinds.NOISY}
    rows = []
    for name, kind in cases.items():
        shares = covered(kind, SEEDS)
        ends = {"worst matrix": shares.min(), "best matrix": shares.max()}
        rows.append({"noise": name} | {k: f"{v:.0%}" for k, v in ends.items()})
    print_table(f"95% intervals, {SEEDS} seeds", rows)


def speed():
    """Race the rival on large exact families with simple eigenvalues."""
    rng, rows = np.random.default_rng(0), []
    planted = [
        jt.GroundTruth.random(size, count, condition, 0)
        for size, count, condition in [(60, 2, 10), (60, 20, 10), (200, 4, 1e4)]
    ]
    system = applications.katsura(6)
    matrices = applications.multiplication_matrices(*system)
    roots = applications.rayleigh_quotients(matrices, rng)
    cases = [
        *(("planted", truth.matrices, truth.eigenvalues) for truth in planted),
        *(("two-parameter", *kinds.two_parameter(rng, size)) for size in (8, 15)),
        ("Katsura-6", matrices, applications.polished(*system, roots)),
    ]
    for name, matrices, expected in cases:
        runs = [
            lambda m=matrices: jt.joint_eig(m).eigenvalues,
            partial(applications.rayleigh_quotients, matrices, rng),
        ]
        ours, theirs = best_times(runs)
        seeded = map(np.random.default_rng, range(9))
        rivals = [applications.rayleigh_quotients(matrices, r) for r in seeded]
        rows.append(
            {
                "family": name,
                "d, N": f"{matrices.shape[1]}, {len(matrices)}",
                "ms": 1e3 * ours,
                "÷ rival's time": ours / theirs,
                "error": relative_error(runs[0](), expected),
                "rival's error": np.median(
                    [relative_error(r, expected) for r in rivals]
                ),
            }
        )
    print_table("Large exact families", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, coverage, speed)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()

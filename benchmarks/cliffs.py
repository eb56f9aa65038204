"""Inputs whose time could run away: ``python -m benchmarks.cliffs [PART ...]``.

Each part prints one table. By default all of them run.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import applications, kinds
from benchmarks.common import best_times, peak_memory, print_table


def with_errors(matrices, **options):
    """Call joint_eig, and use its standard errors."""
    return jt.joint_eig(matrices, **options).standard_errors


def seconds_of(function):
    """Return the time of one call, or the best of a few if it is quick."""
    began = time.perf_counter()
    function()
    seconds = time.perf_counter() - began
    return best_times([function], 0.05, 2)[0] if seconds < 0.2 else seconds


def spread(values):
    """Word the median and the largest of some figures."""
    return f"{np.median(values):.3g} ({max(values):.3g})"


def many_matrices():
    """Solve exact families with d = 10 and κ = 1e4, for ever more matrices."""
    rows = []
    for count in (250, 1000, 2000, 8000):
        matrices = jt.GroundTruth.random(10, count, 1e4, 0).matrices
        solve = partial(jt.joint_eig, matrices)
        memory = peak_memory(solve) / matrices.nbytes
        rows.append({"N": count, "s": seconds_of(solve), "memory ÷ input": memory})
    print_table("Many exact matrices", rows)


def triangular_pencil(rng, size=30, count=3, condition=100):
    """Return slices ``X T_n Y`` with random triangles, and the eigenvalues."""
    upper = np.triu(rng.standard_normal((count + 1, size, size)))
    left, right = (kinds.basis(rng, size, condition) for _ in range(2))
    diagonals = np.einsum("nii->ni", upper)
    return left @ upper @ right, diagonals[:-1] / diagonals[-1]


def triangular_pencils():
    """Solve exact pencils that have a triangular form, and do not commute."""
    rows = []
    for count in (2, 3, 5):
        times = []
        for seed in range(8):
            slices, _ = triangular_pencil(np.random.default_rng(seed), count=count)
            times.append(seconds_of(partial(jt.joint_eig, slices[:-1], b=slices[-1])))
        rows.append({"N": count, "s, median (worst)": spread(times)})
    print_table("Exact 30 x 30 pencils that do not commute", rows)


def two_large_matrices():
    """Compare joint_eig and its errors with joint_schur, at d = 80, N = 2, κ = 100."""
    ratios = []
    for seed in range(5):
        matrices = jt.GroundTruth.random(80, 2, 100, 1e-3, rng=seed).matrices
        schur = seconds_of(partial(jt.joint_schur, matrices))
        ratios.append(seconds_of(partial(with_errors, matrices)) / schur)
    print_table("joint_eig with errors ÷ joint_schur", [{"ratio": spread(ratios)}])


def grid_of_roots(rng, side):
    """Multiply by x and by y, modulo two polynomials in a turned pair of variables."""
    axes = [scipy.linalg.companion([1, *rng.standard_normal(side)]) for _ in range(2)]
    pair = [np.kron(axes[0], np.eye(side)), np.kron(np.eye(side), axes[1])]
    return np.tensordot(kinds.basis(rng, 2, 1), pair, 1)


def roots():
    """Compare exact multiplication matrices with the five-line rival."""
    rng = np.random.default_rng(0)
    cases = {f"a grid of {n} x {n}": grid_of_roots(rng, n) for n in (11, 15)}
    rows = []
    for name, matrices in cases.items():
        ours = seconds_of(partial(jt.joint_eig, matrices))
        rival = seconds_of(partial(applications.rayleigh_quotients, matrices, rng))
        rows.append({"system": name, "d": matrices.shape[1], "÷ rival": ours / rival})
    print_table("Exact multiplication matrices", rows)


def definite_pencil(rng, size, count, condition, noise=1e-6):
    """Return symmetric slices with white noise and a definite B, and the values."""
    mixing = kinds.basis(rng, size, condition) / condition
    values = np.vstack([rng.uniform(0.5, 3, (count, size)), np.ones(size)])
    errors = noise * rng.standard_normal((count + 1, size, size))
    slices = mixing * values[:, None] @ mixing.T + errors + errors.swapaxes(1, 2)
    return slices, values[:-1]


def definite_pencils():
    """Compare noisy definite pencils with families, at d = 20, errors included."""
    rows = []
    for count, condition in [(2, 10), (3, 10), (3, 100), (10, 30)]:
        family = jt.GroundTruth.random(20, count).matrices
        plain = seconds_of(partial(with_errors, family))
        ratios = []
        for seed in range(5):
            rng = np.random.default_rng(seed)
            slices, _ = definite_pencil(rng, 20, count, condition)
            solve = partial(with_errors, slices[:-1], b=slices[-1])
            ratios.append(seconds_of(solve) / plain)
        rows.append({"N": count, "κ": condition, "÷ a family": spread(ratios)})
    print_table("Noisy definite pencils", rows)


PARTS = (many_matrices, triangular_pencils, two_large_matrices, roots, definite_pencils)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part in PARTS:
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()

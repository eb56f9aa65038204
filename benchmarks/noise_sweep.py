"""Error bars from rounding up to 10% of noise: ``python -m benchmarks.noise_sweep``.

A family is *off* if some eigenvalue is over ten standard errors from the planted one.
A *jump* is a rise in the median error or time, from one level to the next, that the
tenfold noise does not explain.
"""

import sys
import time
import warnings
from collections import defaultdict
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import kinds
from benchmarks.common import print_table

LEVELS = 10.0 ** np.arange(-16, 0)
SIZES = (3, 8, 20, 40)
# Errors under this share of an eigenvalue are those of building the family.
BUILT = 1e-14
# Errors may rise 100 times more than the noise does, and times 20 times.
ERROR_JUMP, TIME_JUMP = 1000, 20


def dense(rng, size):
    """Return three matrices, no ``B``, and the eigenvalues, as every kind does."""
    values = rng.standard_normal((3, size))
    return kinds.similar(kinds.basis(rng, size, 10), values), None, values


def stiff(rng, size):
    """Spread the eigenvalues, and with them the entries, over eight decades."""
    roots = np.geomspace(1, 1e-4, size)
    coupling = np.minimum(roots / roots[:, None], roots[:, None] / roots)
    basis = np.eye(size) + 0.3 * coupling * rng.uniform(-1, 1, (size, size))
    values = roots**2 * rng.uniform(1, 2, (3, size)) * rng.choice([-1, 1], (3, size))
    return kinds.similar(basis, values), None, values


def banded(rng, size):
    """Take a chain's rate matrix and its square."""
    rates, spectrum = kinds.birth_and_death(rng, size)
    return np.array([rates, rates @ rates]), None, spectrum ** np.c_[[1, 2]]


def triangular(rng, size):
    """Take a triangular basis."""
    basis = np.eye(size) + np.triu(rng.standard_normal((size, size)), 1) / size**0.5
    values = rng.standard_normal((3, size))
    return np.triu(kinds.similar(basis, values)), None, values


def pencil(rng, size):
    """Multiply diagonal slices by dense factors."""
    values = np.vstack([rng.standard_normal((3, size)), rng.uniform(1, 2, size)])
    slices = kinds.basis(rng, size, 3) * values[:, None] @ kinds.basis(rng, size, 3)
    return slices[:-1], slices[-1], values[:-1] / values[-1]


def added(rng, matrices, level):
    """Add white noise of this share of a typical entry, as every noise has it."""
    return matrices + level * matrices.std() * rng.standard_normal(matrices.shape)


def relative(rng, matrices, level):
    """Change each entry by a share of itself."""
    return matrices * (1 + level * rng.standard_normal(matrices.shape))


def printed(rng, matrices, level):
    """Keep as many significant digits as the level leaves."""
    digits = round(-np.log10(level))
    return np.vectorize(lambda entry: float(f"{entry:.{digits}e}"))(matrices)


def float32(rng, matrices, level):
    """Store the matrices, with their relative noise, in single precision."""
    return relative(rng, matrices, level).astype(np.float32)


KINDS = dense, stiff, banded, triangular, pencil
NOISES = added, relative, printed, float32


def trial(kind, noise, size, level, seed):
    """Return the most standard errors off, the relative RMS error, and the time."""
    rng = np.random.default_rng([seed, size])
    matrices, b, expected = kind(rng, size)
    slices = noise(rng, matrices if b is None else np.vstack([matrices, [b]]), level)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.ConvergenceWarning)
        result = jt.joint_eig(slices[: len(matrices)], b=b if b is None else slices[-1])
        bars = result.standard_errors
    seconds = time.perf_counter() - began
    # Errors are matched in units of their bars, so that tiny values find their own.
    errors = np.abs(result.eigenvalues[:, :, None] - expected[:, None])
    scores = errors / (bars[..., None] + BUILT * np.abs(expected)[:, None])
    rows, columns = linear_sum_assignment(
        np.log1p(np.nan_to_num(scores, nan=1e9).max(axis=0))
    )
    error = np.linalg.norm(errors[:, rows, columns]) / np.linalg.norm(expected)
    return np.nan_to_num(scores[:, rows, columns], nan=np.inf).max(), error, seconds


def jumps(values, limit, floor):
    """Count the neighbouring levels whose medians, (levels,), differ this much."""
    logs = np.log(np.maximum(values, floor))
    return int((np.abs(np.diff(logs)) > np.log(limit)).sum())


def main(seeds=3):
    """Print each family that is off, and a table."""
    rows, totals = [], defaultdict(list)
    for kind, noise in product(KINDS, NOISES):
        cases = product(SIZES, LEVELS, range(seeds))
        found = np.array([trial(kind, noise, *case) for case in cases])
        found = found.reshape(len(SIZES), len(LEVELS), seeds, 3)
        is_off = found[..., 0] > 10
        for size, level, seed in np.argwhere(is_off):
            case = kind.__name__, noise.__name__, SIZES[size], LEVELS[level], seed
            print("{}, {}, d = {}, level {:.0e}, seed {}".format(*case), end=": ")
            print(f"{found[size, level, seed, 0]:.0f} standard errors")
        _, errors, times = np.median(found, axis=2).transpose(2, 0, 1)
        totals[noise.__name__].append(is_off)
        rows.append(
            {
                "family": kind.__name__,
                "noise": noise.__name__,
                "off": f"{is_off.mean():.1%}",
                "jumps in error": jumps(errors, ERROR_JUMP, 1e-15),
                "jumps in time": jumps(times, TIME_JUMP, 1e-3),
                "slowest, s": found[..., 2].max(),
            }
        )
    print_table("Families that are off, and jumps between levels", rows)
    shares = {name: f"{np.mean(each):.1%}" for name, each in totals.items()}
    print_table("Off in all", [shares | {"all": f"{np.mean([*totals.values()]):.1%}"}])


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))

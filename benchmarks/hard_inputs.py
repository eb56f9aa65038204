"""Hard noisy families and pencils: ``python -m benchmarks.hard_inputs [SEEDS]``.

For each kind it prints how often joint_eig takes over 25 times a planted family's time,
how often it is over ten standard errors off without a warning, and its error.
"""

import sys
import time
import warnings
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import kinds, noise_sweep
from benchmarks.common import best_times, geometric_mean, matching, print_table

SIZES = (6, 12, 24, 40)
LEVELS = (1e-10, 1e-7, 1e-5, 1e-3)
SLOW = 25


def multiple_roots(rng, size):
    """Take two polynomials in Jordan blocks of sizes 1 to 3, in a dense basis."""
    lengths = np.resize([3, 2, 1], size)
    roots = np.repeat(rng.permutation(np.linspace(-2, 2, size)), lengths)[:size]
    jordan = np.diag(roots) + np.diag(np.diff(roots) == 0, 1)
    turn = kinds.basis(rng, size, 1)
    matrix = turn @ jordan @ turn.T
    return np.array([matrix, matrix @ matrix]), None, roots ** np.c_[[1, 2]]


def convection(rng, size):
    """Take a chain that drifts one way, and its square."""
    back = rng.uniform(0.1, 0.6)
    matrix = np.eye(size, k=1) + back * np.eye(size, k=-1)
    values = 2 * back**0.5 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1))
    return np.array([matrix, matrix @ matrix]), None, values ** np.c_[[1, 2]]


def ill_conditioned(rng, size):
    """Give two matrices eigenvectors with a condition number of 1,000."""
    values = rng.standard_normal((2, size))
    return kinds.similar(kinds.basis(rng, size, 1e3), values), None, values


def not_commuting(rng, size):
    """Turn three triangular matrices."""
    upper = np.triu(rng.standard_normal((3, size, size)))
    turn = kinds.basis(rng, size, 1)
    return turn @ upper @ turn.T, None, np.einsum("nii->ni", upper)


def ill_conditioned_b(rng, size):
    """Give a pencil a B with a condition number of about 10,000."""
    values = np.vstack([rng.standard_normal((2, size)), np.geomspace(1, 1e-4, size)])
    slices = kinds.basis(rng, size, 5) * values[:, None] @ kinds.basis(rng, size, 5)
    return slices[:-1], slices[-1], values[:-1] / values[-1]


def pencil_with_multiple_roots(rng, size):
    """Multiply multiple roots by a B."""
    matrices, _, values = multiple_roots(rng, size)
    b = kinds.basis(rng, size, 10) / 5
    return b @ matrices, b, values


def springs(rng, size):
    """Take the stiffness and the damping of a chain of springs, over its masses."""
    links = np.eye(size + 1, size) - np.eye(size + 1, size, k=-1)
    stiffness = links.T * 10 ** rng.uniform(0, 2, size + 1) @ links
    mass = np.diag(10 ** rng.uniform(0, 2, size))
    values = scipy.linalg.eigvalsh(stiffness, mass)
    damping = mass + 0.1 * stiffness
    return np.array([stiffness, damping]), mass, np.array([values, 1 + 0.1 * values])


KINDS = (
    multiple_roots,
    noise_sweep.stiff,
    noise_sweep.banded,
    convection,
    ill_conditioned,
    not_commuting,
    ill_conditioned_b,
    pencil_with_multiple_roots,
    springs,
)


class Trial(NamedTuple):
    """What one call has given."""

    slowdown: float
    error: float
    is_silently_off: bool
    warned: bool


@cache
def planted_seconds(size, count):
    """Return the time for a planted family of this shape."""
    matrices = jt.GroundTruth.random(size, count).matrices
    return best_times([partial(jt.joint_eig, matrices)], 0.05, 2)[0]


def noisy_input(kind, size, level, seed):
    """Return the matrices, B or None, and the true eigenvalues."""
    rng = np.random.default_rng([seed, size])
    matrices, b, expected = kind(rng, size)
    if b is None:
        return noise_sweep.added(rng, matrices, level), None, expected
    slices = noise_sweep.added(rng, np.vstack([matrices, [b]]), level)
    return slices[:-1], slices[-1], expected


def trial(kind, size, level, seed):
    """Solve one input. The time is without the standard errors."""
    matrices, b, expected = noisy_input(kind, size, level, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        result = jt.joint_eig(matrices, b=b)
        seconds = time.process_time() - began
        bars = result.standard_errors
    order = matching(np.nan_to_num(result.eigenvalues, posinf=1e100), expected)
    errors = np.abs(result.eigenvalues[:, order] - expected)
    return Trial(
        slowdown=seconds / planted_seconds(size, len(matrices)),
        error=min(np.linalg.norm(errors) / np.linalg.norm(expected), 1),
        is_silently_off=not caught and (errors > 10 * bars[:, order]).any(),
        warned=bool(caught),
    )


def summary(name, trials):
    """Return a table's row."""
    slowdowns, errors, silent, warned = np.transpose(trials)
    return {
        "kind": name,
        "inputs": len(trials),
        "slow": f"{np.mean(slowdowns > SLOW):.1%}",
        "worst time ÷ planted": slowdowns.max(),
        "mean error": geometric_mean(errors),
        "silently off": f"{silent.mean():.1%}",
        "warned": f"{warned.mean():.1%}",
    }


def main(seeds=3):
    """Print the table."""
    rows = []
    everything = []
    for kind in KINDS:
        trials = [trial(kind, *case) for case in product(SIZES, LEVELS, range(seeds))]
        rows.append(summary(kind.__name__, trials))
        everything += trials
    print_table("Hard noisy inputs", [*rows, summary("all", everything)])


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))

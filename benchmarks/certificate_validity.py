"""Test bounds against planted truths: ``python -m benchmarks.certificate_validity``.

The exit status is 1 if a rigorous certificate is ever broken.
"""

import itertools
import sys
import warnings
from collections import defaultdict
from unittest import mock

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import cluster_validity
from benchmarks.common import print_table
from jtri_manopt import certificates as cert
from jtri_manopt.certificates import _contraction

SIZES = [2, 3, 5, 8, 12, 20]
COUNTS = [1, 2, 4, 8, 20]
CONDITIONS = [1, 5, 30]
SIGMAS = [1e-12, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1]
NOISES = ["random", "weakest direction", "one eigenvalue"]
FIELDS = [float, float, float, complex]
# What a family above the largest size gets.
UNCONTRACTED = ("Enclosure", "α, Theorem E alone")


def cases():
    """Return every (seed, d, N, κ, σ, noise, field) of the grid."""
    grid = itertools.product(SIZES, COUNTS, CONDITIONS, SIGMAS, NOISES, FIELDS)
    return [(seed, *case) for seed, case in enumerate(grid)]


def weakest_noise(truth, point):
    """Return noise along J's weakest direction at an exact triangularizer."""
    size = len(point)
    rotated = point.conj().T @ truth.clean_matrices @ point
    units = np.eye(size * size)[np.tri(size, k=-1).ravel() == 1].reshape(-1, size, size)
    images = np.array([np.tril(rotated @ x - x @ rotated, -1) for x in units])
    flat = images.reshape(len(units), -1)
    weakest = np.linalg.eigh(flat.conj() @ flat.T)[1][:, 0]
    noise = point @ np.tensordot(weakest, images, 1) @ point.conj().T
    return noise / np.linalg.norm(noise, axis=(1, 2), keepdims=True)


def eigenvalue_noise(truth):
    """Return the noise that moves the most sensitive eigenvalue farthest."""
    right, left = truth.eigenvectors.T, np.linalg.inv(truth.eigenvectors)
    worst = (np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1)).argmax()
    noise = np.outer(left[worst], right[worst]).conj()
    return np.broadcast_to(noise / np.linalg.norm(noise), truth.noise.shape)


def plant(seed, size, count, condition, sigma, noise, field):
    """Return a truth, and the start whose order the worst-case noise is aimed at."""
    truth = jt.GroundTruth.random(size, count, condition, sigma, dtype=field, rng=seed)
    if noise == "random":
        return truth, None
    start = truth.triangularizer()
    aimed = (
        eigenvalue_noise(truth) if noise == NOISES[2] else weakest_noise(truth, start)
    )
    return jt.GroundTruth(truth.eigenvectors, truth.eigenvalues, aimed, sigma), start


def box_usage(bound, eigenvalues):
    """Return radius ÷ error in the tightest entry, for the best match of columns."""
    errors = np.abs(bound.center[:, :, None] - eigenvalues[:, None, :])
    usage = (errors / bound.radius[:, :, None]).max(axis=0)
    return 1 / max(
        usage[linear_sum_assignment(usage + (usage > 1) * 1e9)].max(), 1e-300
    )


def measure(case):
    """Return bound ÷ truth for each bound: inf where it did not apply."""
    truth, start = plant(*case)
    problem = jt.JointTriangularization(truth.matrices)
    # Forming the matrices rounded them, and that is noise as well.
    rounding = (
        1e-15 * truth.condition_number * np.linalg.norm(truth.matrices, axis=(1, 2))
    )
    sigma = truth.sigma + rounding
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.ConvergenceWarning)
        result = jt.solve(problem, initial_point=start)
    alpha = max(truth.distance(result.point), 1e-300)
    bounds = {
        "APriori": cert.APriori(truth)(problem, result),
        "APosteriori": cert.APosteriori(sigma)(problem, result),
        "Sharp": cert.Sharp(sigma)(problem, result),
        "Sharp, estimated σ": cert.Sharp()(problem, result),
        "Enclosure": cert.Enclosure(sigma)(problem, result),
    }
    ratios = {}
    for name, bound in bounds.items():
        ratios[name, "α"] = bound.alpha / alpha
        ratios[name, "eigenvalues"] = (
            box_usage(bound, truth.eigenvalues) if bound.valid else np.inf
        )
    with mock.patch.object(_contraction, "LARGEST_SIZE", 0):
        ratios[UNCONTRACTED] = cert.Enclosure(sigma)(problem, result).alpha / alpha
    ratios["APriori", "α, Lemma 2"] = bounds["APriori"].alpha_explicit / alpha
    pencil_start = problem.initial_point()
    ratios["Convergence", "α of the start"] = cert.Convergence(truth)(
        problem, pencil_start
    ).alpha / max(truth.distance(pencil_start), 1e-300)
    return ratios


def summarize(ratios):
    """Return how often a bound applied and held, and its typical and least ratio."""
    applied = np.array(ratios)[np.isfinite(ratios)]
    return {
        "applied": f"{len(applied) / len(ratios):.1%}",
        "held": f"{np.count_nonzero(applied >= 1):,} of {len(applied):,}",
        "median ratio": float(np.median(applied)),
        "least ratio": float(applied.min()),
    }


def alpha_rows(outcomes):
    """Yield the ratios for α at each κ and σ. An infinite bound stays in the median."""
    keys = [("Enclosure", "α"), UNCONTRACTED, ("Sharp", "α")]
    for condition, sigma in itertools.product(CONDITIONS, SIGMAS[:-1]):
        cell = [r for case, r in outcomes if case[3:6] == (condition, sigma, "random")]
        both, alone, sharp = np.array([[r[key] for r in cell] for key in keys])
        yield {
            "κ": condition,
            "σ": f"{sigma:g}",
            "finite": f"{np.mean(both < np.inf):.0%}",
            "Theorem F gains": f"{np.mean(both < alone):.0%}",
            "Enclosure": float(np.median(both)),
            "Theorem E alone": float(np.median(alone)),
            "Sharp": float(np.median(sharp)),
        }


def report(outcomes):
    """Print the tables, and return the exit status."""
    for title, noises in [
        ("Random noise", NOISES[:1]),
        ("Worst-case noise", NOISES[1:]),
    ]:
        chosen = [ratios for case, ratios in outcomes if case[5] in noises]
        rows = [
            {"certificate": key[0], "bound": key[1]}
            | summarize([r[key] for r in chosen])
            for key in sorted(chosen[0])
        ]
        print_table(f"{title}: {len(chosen):,} cases", rows)

    certified = defaultdict(list)
    for (_, size, count, condition, sigma, _, field), ratios in outcomes:
        if condition == 5 and field is float and count > 1:
            certified[size, sigma].append(ratios["Enclosure", "eigenvalues"] < np.inf)
    rows = [
        {"d": size} | {f"σ={s:g}": f"{np.mean(certified[size, s]):.0%}" for s in SIGMAS}
        for size in SIZES
    ]
    print_table("Real families that the Enclosure certifies, κ = 5, N ≥ 2", rows)
    print_table("Median bound ÷ true α, random noise", list(alpha_rows(outcomes)))
    keys = [("Enclosure", "α"), ("Enclosure", "eigenvalues")]
    broken = [case for case, ratios in outcomes if min(ratios[k] for k in keys) < 1]
    issued = sum(ratios[keys[1]] < np.inf for _, ratios in outcomes)
    print(
        f"\nEnclosures without clusters: {issued:,} issued in {len(outcomes):,} cases"
    )
    broken += cluster_validity.main()
    print(f"\nBroken: {len(broken)}", *broken)
    return int(bool(broken))


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(report([(case, measure(case)) for case in cases()]))

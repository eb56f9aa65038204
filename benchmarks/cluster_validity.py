"""Enclosures of repeated, defective and nearly repeated eigenvalues.

``python -m benchmarks.certificate_validity`` runs this too.
"""

import itertools
import warnings
from collections import defaultdict

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

import jtri_manopt as jt
from benchmarks import kinds
from benchmarks.common import print_table

KINDS = ["repeated", "defective", "nearly repeated"]
MULTIPLICITIES = [(1, 2), (1, 1, 1, 3), (2, 2, 2, 1, 1), (4, 1, 1, 2, 1, 1, 1, 1)]
SIGMAS = [0, 1e-8, 1e-4, 1e-2]
NOISES = ["random", "splitting", "moving"]


def cases():
    """Return every (seed, kind, multiplicities, N, σ, noise, is_complex)."""
    fields = [False, False, True]
    grid = itertools.product(KINDS, MULTIPLICITIES, [2, 4, 8], SIGMAS, NOISES, fields)
    return [(seed, *case) for seed, case in enumerate(grid)]


def plant(seed, kind, multiplicities, count, sigma, noise, is_complex):
    """Return noisy matrices with κ = 5, and the true eigenvalues."""
    rng, size = np.random.default_rng(seed), sum(multiplicities)

    def draw(*shape):
        return rng.normal(size=shape) + (is_complex and 1j * rng.normal(size=shape))

    values = np.repeat(draw(count, len(multiplicities)), multiplicities, axis=1)
    if kind == "nearly repeated":
        values += max(sigma, 1e-14) * 10 ** rng.uniform(-1, 2) * draw(count, size)
    chains = scipy.linalg.block_diag(*(np.eye(m, k=1) for m in multiplicities))
    blocks = values[:, None] * np.eye(size)
    blocks += (kind == "defective") * draw(count, 1, 1) * chains
    right = kinds.basis(rng, size, 5)
    left, errors = np.linalg.inv(right), draw(count, size, size)
    if noise != "random":
        # The corner of the largest block splits it most, and a projector moves it.
        largest = int(np.argmax(multiplicities))
        first = sum(multiplicities[:largest])
        last = first + (noise == "splitting") * (multiplicities[largest] - 1)
        errors = np.sign(rng.normal(size=(count, 1, 1))) * np.outer(
            left[last], right[:, first]
        )
    errors /= np.linalg.norm(errors, axis=(1, 2), keepdims=True)
    return right @ blocks @ left + sigma * errors, values


def enclose(matrices, sigma):
    """Return the enclosure with clusters, allowing for the rounding in the planting."""
    level = sigma + 5e-15 * np.linalg.norm(matrices, axis=(1, 2))
    callback = jt.certificates.Enclosure(level, clusters=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.ConvergenceWarning)
        result = jt.joint_schur(matrices, max_iterations=60)
    return callback(jt.JointTriangularization(matrices), result)


def holds(box, values):
    """Test every claim of an enclosure against the true eigenvalues."""
    errors = np.abs(box.center[:, :, None] - values[:, None])
    inside = (errors <= box.radius[:, :, None]).all(axis=0)
    same = box.labels[:, None] == box.labels
    in_all_of_the_cluster = (same[:, :, None] <= inside).all(axis=1)
    pairs = linear_sum_assignment(in_all_of_the_cluster, maximize=True)
    is_single = same.sum(axis=1) == 1
    return (
        in_all_of_the_cluster[pairs].all()
        and (inside[is_single].sum(axis=1) == 1).all()
    )


def measure(case):
    """Return whether it is issued, holds, and has the true multiplicities."""
    matrices, values = plant(*case)
    box = enclose(matrices, case[4])
    if not box.valid:
        return False, True, False
    return True, holds(box, values), sorted(np.bincount(box.labels)) == sorted(case[2])


def isolated_share(seeds):
    """Return the share of singletons at d = 20, N = 4, κ = 5 and σ = 0.03."""
    truths = [jt.GroundTruth.random(20, 4, 5, 0.03, rng=seed) for seed in range(seeds)]
    boxes = [enclose(truth.matrices, 0.03) for truth in truths]
    assert all(holds(b, t.eigenvalues) for b, t in zip(boxes, truths, strict=True))
    return np.mean([np.count_nonzero(np.bincount(b.labels) == 1) / 20 for b in boxes])


def main():
    """Print the tables, and return the cases that broke an enclosure."""
    outcomes, right = {case: measure(case) for case in cases()}, defaultdict(list)
    for case, (_, _, is_right) in outcomes.items():
        right[case[1], case[4]].append(is_right)
    rows = [
        {"kind": kind} | {f"σ={s:g}": f"{np.mean(right[kind, s]):.0%}" for s in SIGMAS}
        for kind in KINDS[:2]
    ]
    print_table("Families whose clusters have the true multiplicities", rows)
    issued = sum(outcome[0] for outcome in outcomes.values())
    print(f"\nEnclosures with clusters: {issued:,} issued in {len(outcomes):,} cases")
    print(f"Isolated at d = 20, N = 4, κ = 5, σ = 0.03: {isolated_share(50):.0%}")
    return [case for case, outcome in outcomes.items() if not outcome[1]]

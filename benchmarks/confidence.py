"""Enclosures at a stated confidence: ``python -m benchmarks.confidence``."""

from functools import partial
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks.common import best_times, matching, print_table
from jtri_manopt.certificates import Enclosure

SHAPES = (10, 10), (20, 10), (50, 10), (20, 4)


def planted(size, count, sigma, seed, condition=5, draw="Gaussian"):
    """Return a solved problem with the noise ``sigma / size``, and the truth."""
    truth = jt.GroundTruth.random(size, count, condition, 0, rng=seed)
    rng = np.random.default_rng([seed, 1])
    noise = rng.standard_normal(truth.matrices.shape)
    noise = np.sign(noise) if draw == "signs" else noise
    problem = jt.JointTriangularization(truth.matrices + sigma / size * noise)
    return problem, jt.solve(problem), truth.eigenvalues


def errors_of(box, eigenvalues):
    """Return the centres' errors, (N, d)."""
    return np.abs(box.center - eigenvalues[:, matching(eigenvalues, box.center)])


def widths(size, count, sigma, seeds):
    """Compare ``noise=`` with the Frobenius bound that it implies, both at 99%."""
    row, ratios, failures = {"d": size, "N": count, "σ": sigma}, ([], []), 0
    for seed in range(seeds):
        problem, result, eigenvalues = planted(size, count, sigma, seed)
        box = Enclosure(noise=sigma / size)(problem, result)
        boxes = box, Enclosure(box.sigma)(problem, result)
        for each, found in zip(boxes, ratios, strict=True):
            if each.valid:
                errors = errors_of(each, eigenvalues)
                found.append(np.median(each.radius) / np.median(errors))
                failures += (errors > each.radius).any()
    for name, found in zip(("noise", "sigma"), ratios, strict=True):
        row[f"{name}: valid"] = f"{len(found) / seeds:.0%}"
        row[f"{name}: radius ÷ error"] = np.median(found) if found else np.nan
    return row | {"failed": failures}


def failures(size, count, draw, seeds):
    """Count the boxes that miss at a confidence of 50%."""
    issued = missed = 0
    for seed in range(seeds):
        problem, result, eigenvalues = planted(size, count, 1e-4, seed, 2, draw)
        box = Enclosure(noise=1e-4 / size, confidence=0.5)(problem, result)
        issued += box.valid
        missed += (errors_of(box, eigenvalues) > box.radius).any()
    return {"d": size, "N": count, "noise": draw, "issued": issued, "missed": missed}


def cost(count, sigma):
    """Return the time of an enclosure at d = 100, in solves."""
    problem, result, _ = planted(100, count, sigma, 0)
    call = partial(Enclosure(noise=sigma / 100), problem, result)
    seconds, solve_time = best_times([call, partial(jt.solve, problem)])
    return {
        "N": count,
        "σ": sigma,
        "valid": call().valid,
        "solves": seconds / solve_time,
    }


def main(seeds=30):
    """Print the widths, the failures and the times."""
    cases = product(SHAPES, (1e-4, 0.03, 0.1))
    print_table("At 99%", [widths(*shape, sigma, seeds) for shape, sigma in cases])
    cases = product([(2, 1), (3, 2), (10, 4)], ("Gaussian", "signs"))
    print_table("At 50%", [failures(*shape, draw, 10 * seeds) for shape, draw in cases])
    print_table("d = 100", [cost(*case) for case in product((4, 20), (1e-4, 0.1))])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""Time and memory of the certificates: ``python -m benchmarks.certificate_cost``."""

from functools import partial
from unittest import mock

from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks.common import best_times, peak_memory, print_table
from jtri_manopt import certificates as cert
from jtri_manopt.certificates import _contraction


def enclosure_cost(size, count, largest):
    """Return an enclosure's time in solves, with Theorem F up to this size."""
    problem = jt.JointTriangularization(
        jt.GroundTruth.random(size, count, 5, 1e-6).matrices
    )
    call = partial(cert.Enclosure(1e-6), problem, jt.solve(problem))
    with mock.patch.object(_contraction, "LARGEST_SIZE", largest):
        seconds, solve_time = best_times([call, partial(jt.solve, problem)])
    return seconds / solve_time


def main():
    """Measure each certificate at d = 100, N = 20, in units of one solve."""
    sigma = 1e-3
    truth = jt.GroundTruth.random(100, 20, 10, sigma)
    problem = jt.JointTriangularization(truth.matrices)
    result = jt.solve(problem)
    rows = []
    for callback in [
        cert.Enclosure(sigma),
        cert.Sharp(sigma),
        cert.APosteriori(sigma),
        cert.APriori(truth),
        cert.Convergence(truth),
        cert.LocalMinimum(),
    ]:
        call = partial(callback, problem, result)
        seconds, solve_time = best_times([call, partial(jt.solve, problem)])
        rows.append(
            {
                "certificate": type(callback).__name__,
                "valid": call().valid,
                "solves": seconds / solve_time,
                "peak MB": peak_memory(call) / 1e6,
            }
        )
    print_table(f"One solve takes {1e3 * solve_time:.0f} ms", rows)
    rows = [
        {"N": count, "Theorem F": name}
        | {f"d={d}": enclosure_cost(d, count, largest) for d in (5, 12, 20, 32)}
        for count in (4, 20)
        for name, largest in [("without", 0), ("with", 32)]
    ]
    print_table("An enclosure's time ÷ one solve", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""Compare joint_schur with its rivals: ``python -m benchmarks.speed``."""

from functools import partial

from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import rivals
from benchmarks.common import best_time, geometric_mean, print_table

SIZES = [(30, 30, 10), (50, 20, 10), (50, 20, 100), (30, 500, 10), (100, 20, 10)]


def main():
    """Print the times to the same cost from the same start."""
    rows = []
    for size in SIZES:
        matrices = jt.GroundTruth.random(*size, sigma=1e-3).matrices
        start = jt.JointTriangularization(matrices).initial_point()
        target = jt.joint_schur(matrices, initial_point=start).cost * (1 + 1e-6)
        times = []
        for run in (rivals.joint_schur, rivals.trust_regions_autograd):
            assert run(matrices, start, target)
            times.append(best_time(partial(run, matrices, start, target)))
        rows.append({"size": size, "ms": 1e3 * times[0], "ratio": times[1] / times[0]})
    rows.append({"ratio": geometric_mean([row["ratio"] for row in rows])})
    print_table("TrustRegions with autograd ÷ joint_schur", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

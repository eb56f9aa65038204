"""Compare joint_schur with its rivals: ``python -m benchmarks.speed [PART ...]``.

The parts are rivals, plain, threads, call, symmetric, residual, small, growth and
paths; by default all. The first also redraws docs/speed.png.
"""

import itertools
import sys
import time
import timeit
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

try:
    from pyriemann.geometry.ajd import rjd
except ImportError:
    from pyriemann.utils.ajd import rjd

import jtri_manopt as jt
from benchmarks import rivals
from benchmarks.applications import (
    cumulant_matrices,
    lagged_covariances,
    resonances,
    simulated_eeg,
)
from benchmarks.common import (
    best_times,
    geometric_mean,
    peak_memory,
    print_table,
)
from benchmarks.worst_cases import unrelated
from jtri_manopt._triangular import schur_model

SIZES = [(30, 30, 10), (50, 20, 10), (50, 20, 100), (30, 500, 10), (100, 20, 10)]
SMALL_SIZES = [(3, 3, 5), (5, 5, 5), (10, 10, 10)]
GROWTH = [(d, 20) for d in (50, 100, 200, 500)] + [(20, 10**k) for k in (2, 3, 4, 5)]
PICTURE = Path(__file__).parents[1] / "docs" / "speed.png"
_SIGMA, _CLOSE_ENOUGH, _STARTS = 1e-3, 1e-6, 10


def planted(size, count, condition=10, sigma=_SIGMA, **options):
    """Return the matrices of the seeded family of this size."""
    return jt.GroundTruth.random(size, count, condition, sigma, **options).matrices


def product(matrices):
    """Return a function that forms every ``Uᴴ M U`` by two GEMMs into ready memory."""
    size = matrices.shape[1]
    point, wide = matrices[0], np.hstack(list(matrices))
    half, whole = np.empty_like(wide), np.empty_like(wide).reshape(-1, size)
    return lambda: np.matmul(
        np.matmul(point, wide, out=half).reshape(-1, size), point, out=whole
    )


def course(matrices, seed):
    """Return a start, the target cost, and a test that a point has met it fairly."""
    start = jt.JointTriangularization(matrices).initial_point(rng=seed)
    minimum = jt.joint_schur(matrices, initial_point=start)
    target = minimum.cost * (1 + _CLOSE_ENOUGH)

    def has_arrived(point):
        same_columns = np.abs((point * minimum.point).sum(axis=0)).min() > 0.999
        return same_columns and jt.cost(point, matrices) <= target * (1 + 1e-9)

    return start, target, has_arrived


def ratio(rival, matrices):
    """Return the rival's time over ours, from the first start that leads both alike."""
    for seed in range(_STARTS):
        start, target, has_arrived = course(matrices, seed)
        runs = [
            partial(f, matrices, start, target) for f in (rivals.joint_schur, rival)
        ]
        if all(has_arrived(run()) for run in runs):
            ours, theirs = best_times(runs)
            return theirs / ours
    raise RuntimeError(f"the rival ended in another minimum from {_STARTS} starts")


def race(title, sizes, contestants):
    """Print and return, for each size, our time and each rival's ratio to it."""
    rows = []
    for size in sizes:
        matrices = planted(*size)
        run = partial(rivals.joint_schur, matrices, *course(matrices, 0)[:2])
        seconds, unit = best_times([run, product(matrices)])
        row = {
            "d, N, κ": str(size)[1:-1],
            "ms": 1e3 * seconds,
            "products": seconds / unit,
        }
        rows.append(row | {name: ratio(f, matrices) for name, f in contestants.items()})
    means = {key: geometric_mean([row[key] for row in rows]) for key in [*rows[0]][1:]}
    print_table(title, [*rows, {"d, N, κ": "geometric mean", **means}])
    return rows


def against_rivals():
    """Race every rival on one thread, and draw the result."""
    import matplotlib.pyplot as plt

    rows = race("Rival ÷ joint_schur, one thread", SIZES, rivals.RIVALS)
    plt.style.use("tableau-colorblind10")
    figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for place, (row, marker) in enumerate(zip(rows, "os^Dv", strict=True)):
        heights = np.arange(len(rivals.RIVALS)) + 0.1 * (place - 2)
        ratios = [row[name] for name in rivals.RIVALS]
        ax.semilogx(ratios, heights, marker, label=row["d, N, κ"])
    ax.axvline(1, color="black")
    ax.set_yticks(range(len(rivals.RIVALS)), rivals.RIVALS)
    ax.set_xlabel("time ÷ time of joint_schur (same start, same cost)")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
    ax.grid(axis="x", which="both", alpha=0.25)
    ax.legend(title="d, N, κ", loc="lower right")
    figure.savefig(PICTURE, dpi=110)


def plain_start():
    """Race from any pencil and from our start; to equal accuracy, and ours to 1e-12."""
    rows, names = [], ["TrustRegions, autograd", "Jacobi, classical"]
    sizes = [(20, 10, 10), (30, 30, 10), (40, 10, 10), (50, 20, 10)]
    for size, origin in itertools.product(sizes, ["a plain pencil", "ours"]):
        matrices, ratios = planted(*size), []
        for seed in range(3):
            beta = np.random.default_rng(seed).standard_normal(size[1])
            problem = jt.JointTriangularization(matrices)
            start = problem.initial_point(None if origin == "ours" else beta, rng=seed)
            run = partial(jt.joint_schur, matrices, initial_point=start)
            target = run().cost * (1 + _CLOSE_ENOUGH)
            contestants = [rivals.joint_schur, *(rivals.RIVALS[n] for n in names)]
            runs = [run, *(partial(f, matrices, start, target) for f in contestants)]
            full, equal, *theirs = best_times(runs, budget=0.05, rounds=2)
            ratios.append(
                [1e3 * equal, *np.divide(theirs, equal), *np.divide(theirs, full)]
            )
        columns = ["ms", *names, *(f"{name}; ours to 1e-12" for name in names)]
        medians = zip(columns, np.median(ratios, axis=0), strict=True)
        rows.append({"d, N, κ": str(size)[1:-1], "start": origin, **dict(medians)})
    print_table("Rival ÷ joint_schur, by the start: medians of three", rows)


def with_all_threads():
    """Race the rivals on the default threads, and time our calls with and without."""
    race("Rival ÷ joint_schur, default threads", SIZES, rivals.RIVALS)

    def ratio_to_one_thread(call):
        # Medians, as a fight between thread pools spares the luckiest run.
        times = {None: [], 1: []}
        for limit in [*times] * 3:
            with threadpool_limits(limit):
                time.sleep(0.2)  # The idle threads stop spinning.
                timer = timeit.Timer(call)
                times[limit] += timer.repeat(min(int(0.3 / timer.timeit(1)) + 1, 50), 1)
        return np.median(times[None]) / np.median(times[1])

    rows = []
    for size in (10, 30, 50, 100, 200, 400):
        noisy, exact = planted(size, 10), planted(size, 10, sigma=0)
        rng = np.random.default_rng(0)
        factors = rng.standard_normal((3, min(size, 200), max(size // 10, 3)))
        tensor = np.einsum("ir,jr,kr->ijk", *factors)
        tensor += 0.01 * rng.standard_normal(tensor.shape)
        calls = {
            "joint_schur": partial(jt.joint_schur, noisy),
            "joint_eig": partial(jt.joint_eig, noisy),
            "joint_eig, exact": partial(jt.joint_eig, exact),
            "cp": partial(jt.cp, tensor, factors.shape[2]),
        }
        rows.append({"d": size} | {k: ratio_to_one_thread(f) for k, f in calls.items()})
    print_table("Time with the default threads ÷ time on one, N = 10", rows)


def whole_call():
    """Measure the default call: its own start, and the full tolerance."""
    rows = []
    for size in SIZES:
        matrices = planted(*size)
        problem = jt.JointTriangularization(matrices)
        optimizer, start = jt.GaussNewton(verbosity=0), problem.initial_point()
        whole, solve, complex_whole, unit = best_times(
            [
                partial(jt.joint_schur, matrices),
                partial(optimizer.run, problem, initial_point=start),
                partial(jt.joint_schur, planted(*size, dtype=complex)),
                product(matrices),
            ]
        )
        memory = peak_memory(partial(jt.joint_schur, matrices)) / matrices.nbytes
        rows.append(
            {
                "d, N, κ": str(size)[1:-1],
                "ms": 1e3 * whole,
                "products": whole / unit,
                "÷ the solve alone": whole / solve,
                "complex ÷ real": complex_whole / whole,
                "memory ÷ input": memory,
            }
        )
    print_table("The whole call", rows)


def symmetric():
    """Race pyRiemann's rjd, giving it the fewest sweeps that reach the target."""

    def sweeps(matrices, start, target, count):
        # Its own init argument does not rotate the matrices.
        return start @ rjd(start.T @ matrices @ start, n_iter_max=count)[0]

    matrices = planted(64, 50, symmetric=True)
    start, target, has_arrived = course(matrices, 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Convergence not reached")
        count = next(
            k for k in range(1, 100) if has_arrived(sweeps(matrices, start, target, k))
        )
        same_start = ratio(partial(sweeps, count=count), matrices)
    ours, theirs = best_times([partial(f, matrices) for f in (jt.joint_schur, rjd)])
    rows = [
        {"race": f"same start and cost ({count} sweeps)", "ratio": same_start},
        {"race": "both default calls", "ratio": theirs / ours},
    ]
    rng = np.random.default_rng(0)
    jade = cumulant_matrices(rng.normal(size=(8, 8)) @ rng.laplace(size=(8, 2500)))
    ours, theirs = best_times([partial(f, jade) for f in (jt.joint_schur, rjd)])
    rows.append({"race": "default calls, JADE's d = 8, N = 36", "ratio": theirs / ours})
    print_table("rjd ÷ joint_schur, symmetric, d = 64, N = 50", rows)


def large_residual():
    """Race on families with a large residual, where runs may end in other minima."""
    families = {
        "a simulated EEG": lambda rng: lagged_covariances(simulated_eeg(rng)),
        "56 resonances": lambda rng: lagged_covariances(resonances(rng, 56)),
        "20 resonances": lambda rng: lagged_covariances(resonances(rng, 20, 1000)),
        "8 resonances": lambda rng: lagged_covariances(resonances(rng, 8, 1000)),
        "JADE": lambda rng: cumulant_matrices(rng.laplace(size=(16, 1500))),
        "unrelated, symmetric": partial(unrelated, size=40, count=5, is_symmetric=True),
        "unrelated": partial(unrelated, size=40, count=3),
    }
    rows = []
    for name, draw in families.items():
        results = []
        for seed in range(5):
            matrices = draw(np.random.default_rng(seed))
            start, target, _ = course(matrices, 0)
            contestants = [rivals.joint_schur, rivals.jacobi]
            runs = [partial(f, matrices, start, target) for f in contestants]
            excess = jt.cost(runs[1](), matrices) / target - 1
            if name != "unrelated":
                runs += [partial(f, matrices) for f in (jt.joint_schur, rjd)]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Convergence not reached")
                ours, jacobi, *calls = best_times(runs, budget=0.03, rounds=2)
            by_rjd = calls[1] / calls[0] if calls else np.nan
            results.append([1e3 * ours, jacobi / ours, by_rjd, max(excess, 0)])
        milliseconds, jacobi, by_rjd, excess = np.transpose(results)
        rows.append(
            {
                "family": name,
                "d, N": f"{matrices.shape[1]}, {len(matrices)}",
                "ms": np.median(milliseconds),
                "Jacobi": f"{np.median(jacobi):.2g} ({jacobi.min():.2g})",
                "its extra cost, at most": f"{excess.max():.1%}",
                "rjd, default calls": f"{np.median(by_rjd):.3g} ({by_rjd.min():.3g})",
            }
        )
    print_table("Rival ÷ joint_schur: the median of five, and the least", rows)


def small():
    """Race compiled Jacobi where the interpreter's overhead decides."""
    contestants = {k: f for k, f in rivals.RIVALS.items() if k.startswith("Jacobi")}
    contestants["bare NumPy"] = rivals.bare_numpy
    race("Rival ÷ joint_schur, small problems", SMALL_SIZES, contestants)


def standard_errors(matrices, **options):
    """Solve, and compute the error bars, which are left until they are asked for."""
    return jt.joint_eig(matrices, **options).standard_errors


def growth():
    """Measure the whole call as d or N grows."""
    rows = []
    for size, count in GROWTH:
        matrices = planted(size, count)
        run = partial(jt.joint_schur, matrices)
        (seconds,) = best_times([run], rounds=2)
        rows.append(
            {
                "d, N": f"{size}, {count}",
                "seconds": seconds,
                "ns ÷ N d³": 1e9 * seconds / (count * size**3),
                "memory ÷ input": peak_memory(run) / matrices.nbytes,
            }
        )
    print_table("Growth of the whole call", rows)
    rows = []
    for size, count in [(150, 2), (100, 20), (20, 2000)]:
        noisy, exact = planted(size, count), planted(size, count, sigma=0)
        b = planted(size, 1, sigma=1)[0] / size + np.eye(size)
        pencil = b @ exact + (noisy - exact)
        runs = {
            "joint_schur": partial(jt.joint_schur, noisy),
            "joint_eig": partial(standard_errors, noisy),
            "joint_eig, pencil": partial(standard_errors, pencil, b=b),
            "joint_eig, exact": partial(jt.joint_eig, exact),
        }
        peaks = {name: peak_memory(run) / noisy.nbytes for name, run in runs.items()}
        rows.append({"d, N": f"{size}, {count}", **peaks})
    print_table("Peak memory ÷ input", rows)


def paths():
    """Switch off each fast path in turn, on a family that it is made for."""
    model = "schur_model.SchurModel"
    # What to replace, by what, and on which family.
    cases = {
        "dense JᵀJ": ("family.is_small", lambda _: False, planted(8, 5)),
        "steps in the eigenbasis": (
            f"{model}._eigenbasis_steps",
            lambda _: iter(()),
            planted(50, 20),
        ),
        "quasi-Newton steps": (
            f"{model}._rough_model",
            lambda _: None,
            unrelated(np.random.default_rng(0), 30, 3),
        ),
        "mixtures": (
            "schur_model._through_mixtures",
            lambda _: iter(()),
            planted(30, 500),
        ),
        "single precision panels": (
            "preconditioner._SINGLE_PRECISION_LIMIT",
            0,
            planted(50, 20),
        ),
        "a kept preconditioner": ("schur_model._LARGEST_DRIFT", 0, planted(50, 20)),
        "Hermitian": (
            "family.HermitianModel",
            schur_model.SchurModel,
            planted(64, 50, symmetric=True),
        ),
    }

    def without(target, replacement, matrices):
        with mock.patch(f"jtri_manopt._triangular.{target}", replacement):
            jt.joint_schur(matrices)

    rows = []
    for name, case in cases.items():
        on, off = best_times(
            [partial(jt.joint_schur, case[2]), partial(without, *case)]
        )
        rows.append({"path": name, "without ÷ with": off / on})
    print_table("The fast paths", rows)


PARTS = {
    "rivals": against_rivals,
    "plain": plain_start,
    "threads": with_all_threads,
    "call": whole_call,
    "symmetric": symmetric,
    "residual": large_residual,
    "small": small,
    "growth": growth,
    "paths": paths,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        with threadpool_limits(None if name == "threads" else 1):
            PARTS[name]()

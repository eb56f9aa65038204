"""Compare cp with TensorLy: ``python -m benchmarks.tensors [FILE ...]``.

TensorLy's own measured tensors are always fitted. Each file adds one: ``tensor`` in an
.npz file, or ``X`` in a .mat file.
"""

import contextlib
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import tensorly
from tensorly import datasets
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks.common import best_times, geometric_mean, peak_memory, print_table

_SEEDS = 5


def planted(size, rank, correlation, noise, seed):
    """Return a cube whose unit columns have this cosine, with this relative noise."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(rank)).T
    factors = np.linalg.qr(rng.standard_normal((3, size, rank)))[0] @ mixing
    tensor = tensorly.cp_to_tensor((None, list(factors)))
    errors = rng.standard_normal(tensor.shape)
    return tensor + errors * (noise * np.linalg.norm(tensor) / np.linalg.norm(errors))


def race(name, tensors, rank):
    """Return a table row: geometric means of the ratios, and the extreme fits."""
    als = partial(parafac, n_iter_max=2000, tol=1e-10, random_state=0)
    methods = {"cp": jt.cp, "ALS": als, "line search": partial(als, linesearch=True)}
    times, errors = {}, {}
    for label, method in methods.items():
        runs = [partial(method, tensor, rank) for tensor in tensors]
        fits = [tensorly.cp_to_tensor(run()) for run in runs]
        errors[label] = np.array([*map(np.linalg.norm, np.subtract(fits, tensors))])
        times[label] = np.array(best_times(runs, rounds=2))
    row = {"tensor": name, "cp, ms": 1e3 * geometric_mean(times["cp"])}
    for label in ("ALS", "line search"):
        ratios, excess = times[label] / times["cp"], errors[label] / errors["cp"] - 1
        row[f"{label} ÷ cp"] = f"{geometric_mean(ratios):.3g} ({ratios.min():.3g})"
        row[f"{label}: extra error"] = f"{excess.min():.0e} to {excess.max():.0e}"
    return row


def measured_tensors(paths):
    """Return each tensor by name, with NaN in its gaps."""
    kinetic = datasets.load_kinetic()
    tensors = {
        "COVID-19": datasets.load_covid19_serology().tensor,
        "IL-2": datasets.load_IL2data().tensor,
        "kinetic": np.where(kinetic.missing_values_position, np.nan, kinetic.tensor),
    }
    for path in map(Path, paths):
        is_matlab = path.suffix == ".mat"
        tensors[path.stem] = (
            scipy.io.loadmat(path)["X"] if is_matlab else np.load(path)["tensor"]
        )
    return tensors


def timed(tensor, call):
    """Return a fit, its relative error on the observed entries, and its time."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = call()
    seconds, misfit = time.perf_counter() - began, tensorly.cp_to_tensor(fit) - tensor
    return fit, np.sqrt(np.nansum(misfit**2) / np.nansum(tensor**2)), seconds


def measured_row(tensor, rank):
    """Race TensorLy's default call, and five tight runs from random starts."""
    mask = ~np.isnan(tensor) if np.isnan(tensor).any() else None
    als = partial(parafac, np.nan_to_num(tensor), rank, mask=mask)
    fit, error, seconds = timed(tensor, partial(jt.cp, tensor, rank))
    _, default_error, default_seconds = timed(tensor, partial(als, random_state=0))
    tight = partial(als, n_iter_max=2000, tol=1e-10, init="random")
    runs = [timed(tensor, partial(tight, random_state=seed))[1:] for seed in range(5)]
    errors, times = np.transpose(runs)
    return {
        "error": f"{error:.6f}",
        "status": fit.status,
        "weight ÷ norm": fit.weights[0] / np.nansum(tensor**2) ** 0.5,
        "seconds": seconds,
        "default ÷ cp": default_seconds / seconds,
        "its extra error": f"{default_error / error - 1:.3%}",
        "five runs ÷ cp": times.sum() / seconds,
        "their extra error": f"{errors.min() / error - 1:.3%}",
    }


def measured(paths):
    """Print the fits of measured tensors, at ranks 2 to 5."""
    rows = [
        {"tensor": name, "rank": rank} | measured_row(tensor, rank)
        for name, tensor in measured_tensors(paths).items()
        for rank in range(2, 6)
    ]
    means = {
        key: geometric_mean([row[key] for row in rows])
        for key in rows[0]
        if "÷ cp" in key
    }
    print_table("Measured tensors", [*rows, {"tensor": "geometric mean", **means}])


def mostly_noise():
    """Race TensorLy's default call on tensors of independent entries."""
    cases = [
        ("exponential", (60, 35, 20), 10),
        ("exponential", (60, 35, 20), 25),
        ("exponential", (60, 35, 20), 40),
        ("exponential", (100, 30, 10), 15),
        ("uniform", (20, 20, 20), 25),
        ("normal", (40, 30, 8), 12),
        ("poisson", (15, 12, 10, 6), 14),
        ("exponential", (10, 8, 6), 12),
    ]
    rows = []
    for law, shape, rank in cases:
        ratios = []
        for seed in range(_SEEDS):
            tensor = getattr(np.random.default_rng(seed), law)(size=shape) * 1.0
            ours = timed(tensor, partial(jt.cp, tensor, rank))[1:]
            theirs = timed(tensor, partial(parafac, tensor, rank, random_state=0))[1:]
            ratios.append(np.divide(ours, theirs))
        errors, times = np.transpose(ratios)
        rows.append(
            {
                "tensor": f"{law}, {shape}, rank {rank}",
                "our time ÷ its": f"{np.median(times):.2g} ({times.max():.2g})",
                "our extra error": f"{errors.min() - 1:.2%} to {errors.max() - 1:.2%}",
            }
        )
    print_table(f"Tensors of noise: the median of {_SEEDS} seeds, and the worst", rows)


class _Reached(Exception):
    """Ends a run of TensorLy's whose error is low enough."""


def without_a_best_fit():
    """Race TensorLy's line search to our error, on tensors whose fits diverge."""
    from sklearn.datasets import load_digits

    pines, rows = datasets.load_indian_pines().tensor.astype(float), []
    cases = [("Indian Pines", pines, 6), ("Indian Pines", pines, 12)]
    for name, tensor, rank in [*cases, ("digits", load_digits().images, 10)]:
        _, error, seconds = timed(tensor, partial(jt.cp, tensor, rank))
        began, errors = time.perf_counter(), []

        def watch(_, found, began=began, errors=errors, error=error, seconds=seconds):
            errors.append(found)
            if found <= error * (1 + 1e-4) or time.perf_counter() - began > 5 * seconds:
                raise _Reached

        with contextlib.suppress(_Reached):
            options = {"n_iter_max": 10**6, "tol": 1e-14, "linesearch": True}
            parafac(tensor, rank, random_state=0, callback=watch, **options)
        rows.append(
            {
                "tensor": f"{name}, rank {rank}",
                "error": f"{error:.6f}",
                "seconds": seconds,
                "line search ÷ cp": (time.perf_counter() - began) / seconds,
                "its extra error by then": f"{errors[-1] / error - 1:.3%}",
            }
        )
    print_table("To within 0.01% of our error, or for five times our time", rows)


def main():
    """Print the speed table, the recovery of exact tensors, and the memory."""
    rows = []
    for correlation, noise in [(0.9, 1e-3), (0.5, 1e-2), (0.0, 1e-3)]:
        tensors = [planted(50, 10, correlation, noise, seed) for seed in range(_SEEDS)]
        name = f"50³, rank 10, correlation {correlation}, noise {noise:.1%}"
        rows.append(race(name, tensors, 10))
    print_table(f"Time over {_SEEDS} seeds: geometric mean (least)", rows)

    worst = 0.0
    for seed in range(100):
        factors = np.random.default_rng(seed).standard_normal((3, 8, 8))
        tensor = np.einsum("ir,jr,kr->ijk", *factors)
        error = np.linalg.norm(jt.cp(tensor, 8).to_tensor() - tensor)
        worst = max(worst, error / np.linalg.norm(tensor))
    print(f"\nExact 8³ tensors of rank 8: worst relative error of 100 is {worst:.1e}")

    tensor = planted(300, 20, 0.5, 1e-3, 0)
    run = partial(jt.cp, tensor, 20)
    (seconds,) = best_times([run])
    print(
        f"300³, rank 20: error {run().relative_error:.4g}, {seconds:.2g} s, "
        f"{peak_memory(run) / tensor.nbytes:.2g} times the tensor's memory beside it"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        measured(sys.argv[1:])
        mostly_noise()
        without_a_best_fit()
        main()

"""Timing, memory and table printing for the benchmarks."""

import time
import tracemalloc

import numpy as np
from scipy.optimize import linear_sum_assignment


def best_times(functions, budget=0.2, rounds=3):
    """Return each function's shortest time.

    They take turns, each for at least ``budget`` seconds, so that a slow spell of
    the machine hits them all.
    """
    best = [np.inf] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            spent = 0.0
            while spent < budget:
                began = time.perf_counter()
                function()
                seconds = time.perf_counter() - began
                best[index], spent = min(best[index], seconds), spent + seconds
    return best


def peak_memory(function):
    """Return the most bytes that the call holds at once, as NumPy reports them."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def geometric_mean(values):
    """Return the geometric mean."""
    return float(np.exp(np.mean(np.log(values))))


def print_table(title, rows):
    """Print a list of dicts as a Markdown table."""

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"

    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names)]
    lines += [[cell(row.get(name, "")) for name in names] for row in rows]
    print(f"\n{title}\n")
    print("\n".join("| " + " | ".join(line) + " |" for line in lines), flush=True)


def matching(found, expected):
    """Return the column order that lines ``found`` up with ``expected``."""
    distances = np.linalg.norm(expected[:, :, None] - found[:, None, :], axis=0)
    return linear_sum_assignment(distances)[1]

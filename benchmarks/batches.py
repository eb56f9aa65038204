"""Many small problems against batched NumPy: ``python -m benchmarks.batches``."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import applications
from benchmarks.common import best_times, matching, print_table
from benchmarks.kinds import FREQUENCIES

PROBLEMS, SAMPLE = 20_000, 100
_FIRST_CALL = """
import time, numpy, jtri_manopt as jt
began = time.perf_counter()
jt.batch.{}(jt.GroundTruth.random(3, 3, dtype={}).matrices[None])
print(time.perf_counter() - began)
"""


def planted(total, size, count, sigma=1e-3, is_complex=False, seed=0):
    """Return families with κ = 5, (total, N, d, d), and their eigenvalues."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        parts = rng.standard_normal((1 + is_complex, total, *shape))
        return parts[0] + 1j * parts[1] if is_complex else parts[0]

    left, right = (np.linalg.qr(draw(1, size, size))[0] for _ in range(2))
    vectors, values = left * np.geomspace(1, 5, size) @ right, draw(count, 1, size)
    noise = sigma / size * draw(count, size, size)
    return vectors * values @ np.linalg.inv(vectors) + noise, values[:, :, 0]


def esprit(total, tones):
    """Return the shift matrices of noisy frames, and their eigenvalues."""
    rng, frequencies = np.random.default_rng(0), FREQUENCIES[:, :tones]
    frames = [
        applications.esprit_matrices(frequencies, 12, 0.1, rng) for _ in range(total)
    ]
    return np.array(frames), [np.exp(2j * np.pi * frequencies)] * total


def rival(stacks, threads=1):
    """Return the Rayleigh quotients from one pencil's eigenvectors, all in NumPy."""
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            return np.concatenate([*pool.map(rival, np.array_split(stacks, threads))])
    beta = np.random.default_rng(0).standard_normal(stacks.shape[1])
    vectors = np.linalg.eig(np.einsum("n,knij->kij", beta, stacks))[1]
    return np.einsum("kij,knji->kni", np.linalg.inv(vectors), stacks @ vectors[:, None])


def error(found, expected):
    """Return the RMS error over the first problems."""
    pairs = zip(found[:2000], expected, strict=False)
    return np.sqrt(np.mean([abs(f[:, matching(f, e)] - e) ** 2 for f, e in pairs]))


def row(name, stacks, expected):
    """Time everything on one batch, and check a sample against the general solver."""
    sample, times = stacks[:SAMPLE], {}
    for threads in (1, numba.config.NUMBA_NUM_THREADS):
        numba.set_num_threads(threads)
        calls = (
            jt.batch.joint_schur,
            jt.batch.joint_eig,
            partial(rival, threads=threads),
        )
        seconds = best_times([partial(call, stacks) for call in calls], rounds=2)
        times[threads > 1] = np.array(seconds) / len(stacks)
    (loop,) = best_times(
        [lambda: [jt.joint_eig(m).standard_errors for m in sample]], 0.1, 1
    )
    schur, eig = jt.batch.joint_schur(stacks), jt.batch.joint_eig(stacks)
    excess = max(
        jt.cost(point, m) / jt.joint_schur(m, initial_point=point).cost - 1
        for m, point in zip(sample, schur.point, strict=False)
    )
    one, many = times[False], times.get(True, times[False])
    return {
        "d, N": f"{name}{stacks.shape[2]}, {stacks.shape[1]}",
        "µs: joint_schur": 1e6 * one[0],
        "joint_eig": 1e6 * one[1],
        "rival": 1e6 * one[2],
        "on all threads": ", ".join(f"{1e6 * seconds:.2g}" for seconds in many),
        "loop ÷ joint_eig": loop / SAMPLE / one[1],
        "rival's error ÷ joint_eig's": error(rival(stacks), expected)
        / error(eig.eigenvalues, expected),
        "passed on": ", ".join(f"{1 - r.compiled.mean():.2%}" for r in (schur, eig)),
        "excess cost": excess,
    }


def first_calls():
    """Time the first call in a new process, with an empty cache and a full one."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for dtype in ("float", "complex"):
            for name in ("joint_schur", "joint_eig"):
                command = [sys.executable, "-c", _FIRST_CALL.format(name, dtype)]
                environment = os.environ | {"NUMBA_CACHE_DIR": cache}
                cold, warm = (
                    float(subprocess.check_output(command, env=environment))
                    for _ in range(2)
                )
                rows.append({"call": f"{name}, {dtype}", "first": cold, "cached": warm})
    print_table("Seconds for the first call, each after the ones above", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        sizes = [(2, 2), (3, 3), (4, 2), (5, 5), (8, 4), (10, 10)]
        rows = [row("", *planted(PROBLEMS // (1 + d // 8 * 4), d, n)) for d, n in sizes]
        rows += [row("ESPRIT: ", *esprit(PROBLEMS // 4, tones)) for tones in (3, 5)]
    print_table("Time for one problem", rows)
    if "--quick" not in sys.argv:
        first_calls()

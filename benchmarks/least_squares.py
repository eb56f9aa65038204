"""Gauss-Newton beside pymanopt: ``python -m benchmarks.least_squares [KIND]``.

A kind maps a generator and a size to a `Case`. Where no formula gives the least cost,
it is the lowest that any optimizer reaches.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import scipy.linalg
from pymanopt import manifolds
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks.common import print_table


class Case(NamedTuple):
    """A least-squares problem, its start, and its least cost if that is known."""

    manifold: Any
    residuals: Callable
    start: Any
    least: float | None = None


def _orthonormal(rng, rows, columns, unit=0):
    draws = rng.standard_normal((2, rows, columns))
    return np.linalg.qr(draws[0] + unit * draws[1])[0]


def _rotations(rng, count, spread):
    turns = spread * rng.standard_normal((count, 3, 3))
    return scipy.linalg.expm(turns - turns.swapaxes(1, 2))


def pca(rng, size, kind=manifolds.Stiefel, unit=0):
    """Find the leading subspace, whose basis is free: the minimum is not isolated."""
    rank = min(size // 4, 5)
    samples = rng.standard_normal((10 * size, size)) * 0.9 ** np.arange(size)
    samples = samples @ _orthonormal(rng, size, size, unit)
    least = np.sum(np.linalg.svd(samples, compute_uv=False)[rank:] ** 2)
    return Case(
        kind(size, rank),
        lambda w: samples - samples @ w @ anp.conj(w.T),
        _orthonormal(rng, size, rank, unit),
        least,
    )


def low_rank(rng, size, observed=1.0, noise=0.1):
    """Approximate a matrix, or complete it from a share of its entries."""
    rank = min(size // 5, 5)
    left, right = rng.standard_normal((2, size, rank))
    target = left @ right.T + noise * rng.standard_normal((size, size))
    mask = rng.random((size, size)) < observed
    u, v = (_orthonormal(rng, size, rank) for _ in "uv")
    return Case(
        manifolds.FixedRankEmbedded(size, size, rank),
        lambda u, s, vt: mask * (u * s @ vt - target),
        (u, np.sort(rng.random(rank))[::-1], v.T),
        np.sum(np.linalg.svd(target, compute_uv=False)[rank:] ** 2),
    )


def completion(rng, size):
    """Complete a matrix without noise, from about five entries for each unknown."""
    share = min(10 * min(size // 5, 5) / size, 0.8)
    return low_rank(rng, size, share, 0)._replace(least=0.0)


def psd(rng, size, kind=manifolds.PSDFixedRank, unit=0):
    """Approximate a noisy Gram matrix by ``Y Yᴴ``."""
    rank = min(size // 4, 5)
    factor = _orthonormal(rng, size, rank, unit) * np.arange(2, rank + 2)
    noise = 0.02 * rng.standard_normal((size, size))
    target = factor @ factor.conj().T + noise + noise.T
    least = np.sum(np.linalg.eigvalsh(target)[:-rank] ** 2)
    start = _orthonormal(rng, size, rank, unit)
    return Case(kind(size, rank), lambda y: y @ anp.conj(y.T) - target, start, least)


def correlations(rng, size, is_elliptope=False):
    """Find the nearest correlation matrix of a low rank."""
    rank = min(size // 3, 5)
    truth, start = rng.standard_normal((2, rank, size))
    truth, start = (x / np.linalg.norm(x, axis=0) for x in (truth, start))
    noise = 0.05 * rng.standard_normal((size, size))
    target = truth.T @ truth + noise + noise.T
    if is_elliptope:
        return Case(
            manifolds.Elliptope(size, rank), lambda y: y @ y.T - target, start.T
        )
    return Case(manifolds.Oblique(rank, size), lambda x: x.T @ x - target, start)


def procrustes(rng, size, kind=manifolds.SpecialOrthogonalGroup, unit=0):
    """Turn one cloud of points onto another."""
    cloud, turn = (
        rng.standard_normal((3 * size, size)),
        _orthonormal(rng, size, size, unit),
    )
    turn[:, 0] /= np.linalg.det(turn)
    target = cloud @ turn + 0.1 * rng.standard_normal(cloud.shape)
    left, _, right = np.linalg.svd(cloud.T @ target)
    least = np.linalg.norm(cloud @ left @ right - target) ** 2
    return Case(
        kind(size), lambda u: cloud @ u - target, np.eye(size) + 0 * turn, least
    )


def rotation_averaging(rng, size):
    """Find rotations from noisy relative ones. Turning them all changes no cost."""
    truth, first = _rotations(rng, size, 1), np.tile(np.arange(size), 4)
    second = (first + np.r_[[1] * size, rng.integers(1, size, 3 * size)]) % size
    relative = (
        truth[first].swapaxes(1, 2) @ truth[second] @ _rotations(rng, 4 * size, 0.05)
    )
    return Case(
        manifolds.SpecialOrthogonalGroup(3, k=size),
        lambda turns: turns[first] @ relative - turns[second],
        truth @ _rotations(rng, size, 0.3),
    )


def nearest(rng, manifold):
    """Find a planted point from a random linear image of it."""
    state = np.random.get_state()  # noqa: NPY002 (pymanopt draws from it)
    np.random.seed(rng.integers(2**32))  # noqa: NPY002
    target, start = manifold.random_point(), manifold.random_point()
    np.random.set_state(state)  # noqa: NPY002
    image = _orthonormal(rng, target.size, target.size) * np.linspace(1, 2, target.size)
    return Case(manifold, lambda x: image @ anp.ravel(x - target), start, 0.0)


def rigid_motion(rng, size):
    """Turn and shift a cloud, on a product of manifolds."""
    case = procrustes(rng, size)
    manifold = manifolds.Product([case.manifold, manifolds.Euclidean(size)])
    return Case(
        manifold, lambda u, v: case.residuals(u) + v - 3, [case.start, np.zeros(size)]
    )


KINDS = {
    pca: (12, 50, 70),
    low_rank: (8, 30, 200),
    completion: (8, 30, 300),
    psd: (8, 50, 200),
    correlations: (9, 50, 80),
    procrustes: (5, 20, 40),
    rotation_averaging: (8, 100, 125),
}
_PLANE = np.eye(6)[:, :3]
OTHER_MANIFOLDS = [
    partial(pca, size=20, kind=manifolds.Grassmann),
    partial(pca, size=12, kind=manifolds.ComplexGrassmann, unit=1j),
    partial(psd, size=12, kind=manifolds.PSDFixedRankComplex, unit=1j),
    partial(correlations, size=20, is_elliptope=True),
    partial(procrustes, size=6, kind=jt.UnitaryGroup, unit=1j),
    partial(rigid_motion, size=4),
    *(
        partial(nearest, manifold=manifold)
        for manifold in [
            manifolds.Euclidean(40),
            manifolds.ComplexEuclidean(6),
            manifolds.Symmetric(5),
            manifolds.SkewSymmetric(5),
            manifolds.Sphere(50),
            manifolds.SphereSubspaceIntersection(_PLANE),
            manifolds.SphereSubspaceComplementIntersection(_PLANE),
            manifolds.ComplexCircle(10),
            manifolds.Positive(4, 3),
            manifolds.SymmetricPositiveDefinite(5),
            manifolds.HermitianPositiveDefinite(4),
            manifolds.SpecialHermitianPositiveDefinite(3),
            manifolds.PoincareBall(3),
            manifolds.PoincareBall(3, k=20),
        ]
    ),
]


class _Reached(Exception):
    """Ends a run whose cost is low enough."""


def _time_to(target, optimizer, case):
    """Return the time in which a plain optimizer, with no help, reaches a cost."""

    def residuals(*point):
        values = case.residuals(*point)
        if isinstance(values, np.ndarray) and np.linalg.norm(values) ** 2 <= target:
            raise _Reached
        return values

    began = time.perf_counter()
    try:
        problem = jt.LeastSquares(case.manifold, residuals)
        optimizer.run(problem, initial_point=case.start)
    except _Reached:
        return time.perf_counter() - began
    except (NotImplementedError, TypeError, ValueError):  # pymanopt cannot run it.
        return np.nan
    return np.inf


def verdict(result, least, first_cost):
    """Return the status, in capitals if it is false."""
    is_solved = result.cost <= least * (1 + 1e-8) + 1e-14 * first_cost
    return (
        str(result.status) if result.converged == is_solved else result.status.upper()
    )


def race(case):
    """Return the statuses of `solve`, and the rivals' times over Gauss-Newton's."""
    problem, results = jt.LeastSquares(case.manifold, case.residuals), {}
    for name in ("gauss-newton", "trust-regions"):
        try:
            results[name] = jt.solve(
                problem, name, initial_point=case.start, max_time=5
            )
        except (NotImplementedError, TypeError, ValueError):
            if name == "gauss-newton":
                raise
    least = min(r.cost for r in results.values()) if case.least is None else case.least
    first = problem.cost(case.start)
    row = {name: verdict(result, least, first) for name, result in results.items()}
    options = {"verbosity": 0, "max_time": 3, "min_gradient_norm": 1e-13}
    optimizers = [
        kind(**options) for kind in (jt.GaussNewton, TrustRegions, ConjugateGradient)
    ]
    target = least * (1 + 1e-8) + 1e-14 * first
    ours, *theirs = (min(_time_to(target, o, case) for _ in "ab") for o in optimizers)
    ratios = dict(
        zip(
            ("TrustRegions ÷", "ConjugateGradient ÷"),
            np.divide(theirs, ours),
            strict=True,
        )
    )
    return row | {"ms": 1e3 * ours} | ratios


def main(*names):
    """Print a row for each kind and size, and for each other manifold."""
    makers = [
        (kind.__name__, partial(kind, size=size))
        for kind, sizes in KINDS.items()
        for size in sizes
    ]
    makers += [(maker.func.__name__, maker) for maker in OTHER_MANIFOLDS]
    rows = []
    for name, maker in makers:
        if not names or name in names:
            case = maker(np.random.default_rng(0))
            label = {"kind": name, "manifold": type(case.manifold).__name__}
            rows.append(label | {"dimension": case.manifold.dim} | race(case))
    print_table("nan: pymanopt cannot run it; inf: it does not get there in 3 s", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main(*sys.argv[1:])

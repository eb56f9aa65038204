"""Composed exact families, beside LAPACK: ``python -m benchmarks.composed [COUNT]``.

Every miss is printed with its recipe, which `benchmarks.composer.build` takes.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import scipy.linalg
from hypothesis import HealthCheck, Phase, given, settings
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import composer
from benchmarks.common import print_table

# An error up to this share of an eigenvalue's own size is no miss, whatever LAPACK's.
NEGLIGIBLE = 1e-10


def own_error(found, expected, sizes):
    """Return the largest error, each relative to its own size; 1 is the most."""
    with np.errstate(all="ignore"):
        errors = np.abs(found[:, None] - expected[..., None]) / sizes[..., None]
        # A huge value stands for an infinite one, as it does in LAPACK's answers.
        nearness = np.abs(expected[np.isfinite(expected)]).max(initial=1) / np.maximum(
            np.abs(found[:, None]), 1e-290
        )
    errors = np.fmin(np.where(np.isinf(expected)[..., None], nearness, errors), 1)
    errors = errors.max(axis=0)
    return float(errors[linear_sum_assignment(errors)].max())


def lapack_error(family):
    """Return the largest error of ``eig`` or QZ, on one matrix at a time."""

    def solved(matrix):
        try:
            return scipy.linalg.eigvals(matrix, family.b)
        except np.linalg.LinAlgError:  # Real QZ can stall where complex QZ does not.
            return scipy.linalg.eigvals(matrix + 0j, family.b)

    rows = zip(family.matrices, family.eigenvalues, family.sizes, strict=True)
    return max(own_error(solved(m)[None], v[None], s[None]) for m, v, s in rows)


def multiplicities(family):
    """Return the sorted multiplicities, or None if rounding leaves them in doubt."""
    values = np.where(np.isinf(family.eigenvalues), 1e150, family.eigenvalues)
    sizes = np.maximum(family.sizes[:, None], family.sizes[..., None])
    gaps = (np.abs(values[:, None] - values[..., None]) / sizes).max(axis=0)
    if ((gaps > 1e-13) & (gaps < 1e-4)).any():
        return None
    same = gaps <= 1e-13
    exact = (
        np.abs(values[:, None] - values[..., None]) <= 1e-12 * abs(values[:, None])
    ).all(0)
    if (same & ~exact).any():
        return None
    return sorted(np.bincount(same.argmax(axis=0))[np.unique(same.argmax(axis=0))])


def subspace_error(family, basis):
    """Return how far the slices are from mapping a basis into one subspace."""
    size = len(basis)
    slices = [*family.matrices, np.eye(size) if family.b is None else family.b]
    images = np.hstack([s @ basis / (np.linalg.norm(s) or 1) for s in slices])
    return np.append(np.linalg.svd(images, compute_uv=False), 0)[basis.shape[1]]


def misses(family):
    """Return what is wrong with the answers for one family, and the errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jt.joint_eig(family.matrices, b=family.b)
        schur = None
        if family.b is None:  # A run that is cut short warns, and so is a miss.
            schur = jt.joint_schur(family.matrices, max_time=2)
    ours = own_error(result.eigenvalues, family.eigenvalues, family.sizes)
    theirs = lapack_error(family)
    limit, found = max(10 * theirs, NEGLIGIBLE), []
    if caught:
        found.append("a warning")
    if ours > limit:
        found.append("joint_eig's eigenvalues")
    if schur and own_error(schur.eigenvalues, family.eigenvalues, family.sizes) > limit:
        found.append("joint_schur's eigenvalues")
    if schur and schur.relative_residual > 1e-10:
        found.append("joint_schur's residual")
    expected = multiplicities(family)
    if expected and expected != sorted(c.multiplicity for c in result.clusters):
        found.append("multiplicities")
    bases = [cluster.basis for cluster in result.clusters]
    if family.commutes and any(basis is None for basis in bases):
        found.append("no subspaces")
    elif any(
        b is not None and subspace_error(family, b) > max(1e-8, theirs) for b in bases
    ):
        found.append("a subspace is not invariant")
    return found, ours, theirs


def draw(count):
    """Return this many distinct cases from the strategy, always the same ones."""
    cases = {}

    @settings(
        max_examples=2 * count,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(composer.recipes())
    def collect(case):
        cases[case] = None

    collect()
    return list(cases)[:count]


def main(count=5000):
    """Print each miss, and a table of the counts."""
    tallies = {name: Counter() for name in ("one matrix", "several", "pencil")}
    for case in draw(count):
        family = composer.build(*case)
        try:
            found, ours, theirs = misses(family)
        except (ValueError, ArithmeticError) as error:
            found, ours, theirs = ["an error"], 1.0, lapack_error(family)
            print(repr(error))
        kind = "one matrix" if case[1] == 1 else "several"
        tally = tallies["pencil" if family.b is not None else kind]
        tally.update(["families", *found])
        tally["joint_eig's error above 1e-7"] += ours > 1e-7
        tally["LAPACK's error above 1e-7"] += theirs > 1e-7
        if found:
            print(f"{', '.join(found)}: {ours:.0e}, LAPACK {theirs:.0e}: {case}")
    names = dict.fromkeys(name for tally in tallies.values() for name in tally)
    rows = [{"": name} | {k: t[name] for k, t in tallies.items()} for name in names]
    print_table("Composed families, and the misses among them", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))

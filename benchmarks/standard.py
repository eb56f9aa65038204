"""Standard matrices, beside LAPACK: ``python -m benchmarks.standard [LARGEST_SIZE]``.

Every miss is printed with the name of its case in `benchmarks.gallery`. Residuals,
errors and LAPACK's answers are all taken with each matrix scaled by a power of two to
entries below 1, so that none of them overflows.
"""

import hashlib
import os
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import gallery
from benchmarks.common import print_table
from benchmarks.composed import own_error
from benchmarks.gallery import LARGE, exponent, shifted

# A residual up to this passes, whatever LAPACK's.
PASS = 50 * np.finfo(float).eps
# Smaller errors count as this one in ratios.
FLOOR = 1e-14
# At large sizes, only this many eigenvalues of a matrix get an SVD.
SVDS = 8
# The seconds after which a call is given up, at small and at large sizes.
PATIENCE, LARGE_PATIENCE = 15, 60


def _units(case):
    """Yield each scaled (A, B), and the power of two that scales its eigenvalues."""
    down = 0 if case.b is None else exponent(case.b)
    b = None if case.b is None else shifted(case.b, -down)
    for a in case.matrices:
        yield shifted(a, -exponent(a)), b, down - exponent(a)


def _determinant(a, b):
    """Return the real and imaginary parts of a multiple of det(A - zB), exactly."""
    import flint

    size, parts = len(a), np.array([a.real, a.imag, b.real, b.imag])
    ratios = [entry.as_integer_ratio() for entry in parts.ravel().tolist()]
    scale = max(bottom for _, bottom in ratios)
    integers = np.array([top * (scale // bottom) for top, bottom in ratios], object)
    a_re, a_im, b_re, b_im = (
        flint.fmpz_mat(part.tolist()) for part in integers.reshape(parts.shape)
    )

    def value(z):
        real, imag = a_re - z * b_re, a_im - z * b_im
        if imag.is_zero():
            return [real.det(), 0]
        # FLINT has no Gaussian integer matrices, but a narrow ball holds only one.
        bits = size * (scale.bit_length() + 16)
        while True:
            with flint.ctx.workprec(bits):
                ball = (flint.acb_mat(real) + flint.acb_mat(imag) * 1j).det()
                found = [ball.real.unique_fmpz(), ball.imag.unique_fmpz()]
            if all(part is not None for part in found):
                return found
            bits *= 2

    points = range(size + 1)
    powers = flint.fmpz_mat([[z**k for k in points] for z in points])
    coefficients = powers.solve(flint.fmpz_mat([value(z) for z in points]))
    return [flint.fmpq_poly(row).numer() for row in coefficients.transpose().tolist()]


def _roots(real, imag):
    """Return the roots of ``real + i imag``, repeated by their multiplicities."""
    import flint

    # The common factor has all real roots and conjugate pairs. Of each conjugate pair
    # of roots of |rest|², just one is then a root of the rest.
    common = real.gcd(imag)
    real, imag, bits = real // common, imag // common, 64
    with flint.ctx.workprec(bits):
        roots = [z for z, count in common.complex_roots() for _ in range(count)]
    while True:
        with flint.ctx.workprec(bits):
            rest = flint.acb_poly(real) + flint.acb_poly(imag) * 1j
            both = (real**2 + imag**2).complex_roots()
            own = [z for z, count in both if rest(z).contains(0) for _ in range(count)]
        if len(own) == rest.degree():
            return [complex(z) for z in roots + own]
        bits *= 4


def _exact_eigenvalues(a, b):
    """Return a pencil's eigenvalues, or NaNs if it is singular; cached on disk."""
    folder = Path(tempfile.gettempdir()) / "jtri_manopt_references"
    key = hashlib.sha256(np.array([a, b], complex).tobytes()).hexdigest()
    path = folder / f"{key}.npy"
    if path.exists():
        return np.load(path)
    real, imag = _determinant(a, b)
    values = np.full(len(a), np.nan, complex)
    if real or imag:
        roots = _roots(real, imag)
        values[:] = roots + [np.inf] * (len(a) - len(roots))
    # Renaming keeps another run from reading half a file.
    folder.mkdir(exist_ok=True)
    draft = folder / f"{key}.{os.getpid()}.npy"
    np.save(draft, values)
    draft.replace(path)
    return values


def reference(case):
    """Return the exact input's eigenvalues, (N, d), or None for a singular pencil.

    Each row is in an order of its own.
    """
    rows = [
        shifted(_exact_eigenvalues(a, np.eye(len(a)) if b is None else b), -power)
        for a, b, power in _units(case)
    ]
    return None if np.isnan(rows).any() else np.array(rows)


def _residuals(a, b, values, vectors, enough=PASS):
    """Return the largest residuals of one scaled matrix's values and vectors."""
    size, infinite = len(a), np.isinf(values)
    if (np.isnan(values) & ~infinite).any() or (b is None and infinite.any()):
        return np.inf, 0.0 if vectors is None else np.inf
    # With λ = alpha / beta and neither above 1, infinity is no special case.
    finite = np.where(infinite, 1, values)
    lengths = np.maximum(abs(finite), 1)
    alpha, beta = finite / lengths, ~infinite / lengths
    scales = beta * np.linalg.norm(a)
    if b is None:
        b = np.eye(size)
    else:
        scales += abs(alpha) * np.linalg.norm(b)
    scales[scales == 0] = 1
    if vectors is None:
        # Spread the sample over the magnitudes, from the least to the greatest.
        bounds, doubtful = np.zeros(len(values)), np.argsort(abs(values))
        if size >= LARGE:
            doubtful = doubtful[np.linspace(0, len(values) - 1, SVDS).astype(int)]
    else:
        with np.errstate(all="ignore"):
            unit = vectors / abs(vectors).max(axis=0)
            unit /= np.linalg.norm(unit, axis=0)
            gaps = (a @ unit * beta - b @ unit * alpha) / scales
            bounds = np.nan_to_num(np.linalg.norm(gaps, axis=0), nan=np.inf)
        doubtful = np.argsort(-bounds)[: np.count_nonzero(bounds > enough)]
        doubtful = doubtful[: SVDS if size >= LARGE else None]
    least = [
        scipy.linalg.svdvals(beta[i] * a - alpha[i] * b)[-1] / scales[i]
        for i in doubtful
    ]
    passed = bounds[bounds <= enough]
    return float(max([0, *least, *passed])), float(bounds.max(initial=0))


def _each_residual(case, result):
    return [
        _residuals(a, b, shifted(values, power), result.eigenvectors)
        for (a, b, power), values in zip(_units(case), result.eigenvalues, strict=True)
    ]


def residuals(case, result):
    """Return the largest relative residual of the eigenvalues, and of the vectors.

    The first is ``σ_min(A - λB) / (‖A‖ + |λ| ‖B‖)``, or the vector's residual where
    that bound passes already. The second is 0 if there are no vectors.
    """
    return tuple(np.max(_each_residual(case, result), axis=0).tolist())


def _error(case, found, expected):
    """Return the largest error in any row, relative to each eigenvalue's own size."""
    errors = []
    for (_, _, power), *rows in zip(_units(case), found, expected, strict=True):
        ours, exact = shifted(np.array(rows, complex), power)
        sizes = abs(exact)
        nonzero = sizes[np.isfinite(sizes) & (sizes > 0)]
        sizes = np.maximum(sizes, 1e-3 * np.median(nonzero) if nonzero.size else 1)
        errors.append(own_error(ours[None], exact[None], sizes[None]))
    return max(errors)


def _timed(function, repeat):
    """Return the result and the time: with ``repeat``, the best of a few if quick."""
    times = []
    while not times or (repeat and len(times) < 3 and sum(times) < 0.3):
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return result, min(times)


@contextmanager
def _deadline(seconds):
    """Raise TimeoutError after this long, so that one case cannot stall the run."""

    def expire(*_):
        raise TimeoutError(f"no answer in {seconds} s")

    if not hasattr(signal, "SIGALRM"):  # Windows has no such timer.
        yield
        return
    previous = signal.signal(signal.SIGALRM, expire)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


def _attempt(function, large=False):
    """Return the outcome, its message, the result or None, and the time."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with _deadline(LARGE_PATIENCE if large else PATIENCE):
                result, seconds = _timed(function, repeat=large)
            outcome, message = "ok", ""
        except Exception as error:
            result, seconds, outcome, message = None, None, "raw error", repr(error)
            ours = isinstance(error, ValueError) and "singular" in str(error)
            if ours and not isinstance(error, np.linalg.LinAlgError):
                outcome = "refused"
    for warning in caught:
        leaked = issubclass(warning.category, RuntimeWarning)
        if leaked and not issubclass(warning.category, jt.ConvergenceWarning):
            return "raw error", repr(warning.message), result, seconds
    if caught and outcome == "ok":
        outcome, message = "warned", repr(caught[0].message)
    return outcome, message, result, seconds


def _eig(a, b):
    with np.errstate(all="ignore"):
        try:
            return scipy.linalg.eig(a, b, left=True, right=True)
        except np.linalg.LinAlgError:  # Real QZ can stall where complex QZ does not.
            return scipy.linalg.eig(a + 0j, b, left=True, right=True)


def _lapack(case, repeat):
    """Return LAPACK's eigenvalues, residuals (N, 2), largest κ(V) and total time."""
    rows, errors, condition, total = [], [], 1.0, 0.0
    for a, b, power in _units(case):
        (values, _, vectors), seconds = _timed(partial(_eig, a, b), repeat)
        # A column without an answer must not lift the limit to infinity.
        kept = ~np.isnan(abs(values)) & np.isfinite(vectors).all(axis=0)
        # Ten times this residual is the limit, so it counts from a tenth of PASS.
        errors.append(_residuals(a, b, values[kept], vectors[:, kept], PASS / 10))
        condition = max(condition, np.linalg.cond(vectors) if kept.all() else np.inf)
        rows.append(shifted(values, -power))
        total += seconds
    return rows, np.array(errors), condition, total


def judge(case):
    """Return a dict of the measures for one case, without those that do not apply.

    ``outcome`` is "ok", "warned", "refused" or "raw error", which includes a leaked
    RuntimeWarning and a call that was given up. Large cases get neither errors nor a
    run of `joint_schur`.
    """
    large = case.matrices.shape[1] >= LARGE
    solve = partial(jt.joint_eig, case.matrices, b=case.b)
    outcome, message, result, seconds = _attempt(solve, large)
    values, theirs, condition, lapack_seconds = _lapack(case, large)
    found = {"outcome": outcome, "message": message, "lapack_time": lapack_seconds}
    found["lapack_residual"], found["lapack_vector_residual"] = theirs.max(0).tolist()
    expected = None if large else reference(case)
    if not large:
        found["singular"] = expected is None
    if expected is not None:
        found["lapack_error"] = _error(case, values, expected)
    if result is not None:
        ours = np.array(_each_residual(case, result))
        limits = np.maximum(PASS, 10 * theirs)
        found["residual"], found["vector_residual"] = ours.max(0).tolist()
        found["values_pass"] = bool((ours[:, 0] <= limits[:, 0]).all())
        # A common vector serves all the matrices, so it has one limit for them all.
        found["vectors_pass"] = bool(ours[:, 1].max() <= limits[:, 1].max())
        found["has_vectors"] = result.eigenvectors is not None
        distinct = all(cluster.multiplicity == 1 for cluster in result.clusters)
        found |= {"time": seconds, "simple": bool(distinct and condition < 1e8)}
        if expected is not None:
            found["error"] = _error(case, result.eigenvalues, expected)
    if case.b is None and not large:
        solve = partial(jt.joint_schur, case.matrices, max_time=2)
        found["schur_outcome"], found["schur_message"], schur, seconds = _attempt(solve)
        if schur is not None:
            found["schur_error"] = _error(case, schur.eigenvalues, expected)
            found["schur_residual"] = float(schur.relative_residual)
            found["schur_time"] = seconds
    return found


def counts(found):
    """Return which columns of the table a judged case counts in."""
    theirs = max(found.get("lapack_error", 1), FLOOR)
    digits, refused = theirs <= 1e-6, found["outcome"] == "refused"
    # Ratios of errors mean little where LAPACK has no digits to speak of.
    ours, schur = (
        max(found[key], FLOOR) / theirs if digits and key in found else 1
        for key in ("error", "schur_error")
    )
    return {
        "cases": True,
        "eigenvalue test fails": not found.get("values_pass", True),
        "vector test fails": not found.get("vectors_pass", True),
        "raw errors": found["outcome"] == "raw error",
        "refusals": refused,
        "warnings": found["outcome"] == "warned",
        "LAPACK has 6 digits": digits,
        "100× its error": ours >= 100,
        "1/100 of it": ours <= 0.01,
        "refused of those": refused and digits,
        "joint_schur misses": schur >= 100
        or found.get("schur_outcome", "ok") != "ok"
        or not found.get("schur_residual", 0) <= 1e-10,
    }


def misses(found):
    """Return a phrase for each thing that is wrong with a judged case."""

    def beside(key, other):
        return f"{found.get(key, np.nan):.0e} (LAPACK {found.get(other, np.nan):.0e})"

    flags, outcome = counts(found), found["outcome"]
    rightly = flags["refusals"] and found.get("singular")
    said = found["message"][:90]
    if flags["refusals"] and "lapack_error" in found:
        said = f"regular, and LAPACK's error is {found['lapack_error']:.0e}"
    schur = (
        f"joint_schur {found.get('schur_outcome')}, "
        f"error {beside('schur_error', 'lapack_error')}, "
        f"residual {found.get('schur_residual', np.nan):.0e}"
    )
    value = beside("residual", "lapack_residual")
    vector = beside("vector_residual", "lapack_vector_residual")
    phrases = {
        f"{outcome}: {said}": outcome != "ok" and not rightly,
        f"residual {value}": flags["eigenvalue test fails"],
        f"vectors {vector}": flags["vector test fails"],
        f"error {beside('error', 'lapack_error')}": flags["100× its error"],
        schur: flags["joint_schur misses"],
    }
    return [phrase for phrase, missed in phrases.items() if missed]


def _time_row(kind, size, groups):
    row = {"kind": kind, "size": size}
    for group in ("simple", "other"):
        ratios = groups[group]
        row[group] = len(ratios)
        median = float(np.median([ratio for ratio, _ in ratios])) if ratios else ""
        row[f"{group}: median"] = median
        row[f"{group}: worst"] = "{:.1f} ({})".format(*max(ratios)) if ratios else ""
    return row


def main(largest=gallery.LARGE_SIZES[-1]):
    """Print each miss, a table of the counts, and one of the times."""
    sizes = [d for d in gallery.SMALL_SIZES + gallery.LARGE_SIZES if d <= largest]
    tallies = {kind: Counter() for kind in [*gallery.KINDS, "all"]}
    times = defaultdict(lambda: defaultdict(list))
    for case in gallery.cases(sizes):
        found, size = judge(case), case.matrices.shape[1]
        for kind in (case.kind, "all"):
            tallies[kind].update({k: int(v) for k, v in counts(found).items()})
        if phrases := misses(found):
            print(f"{case.kind}: {case.name}: {'; '.join(phrases)}", flush=True)
        if size >= LARGE and "time" in found:
            group = times[case.kind, size]["simple" if found["simple"] else "other"]
            group.append((found["time"] / found["lapack_time"], case.name))
    rows = [{"kind": kind} | tally for kind, tally in tallies.items()]
    print_table("Standard matrices, and the misses among them", rows)
    if times:
        rows = [_time_row(*key, times[key]) for key in sorted(times)]
        print_table("Time ÷ that of scipy.linalg.eig with both sets of vectors", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))

"""Standard test matrices, alone and in pairs and pencils, for `benchmarks.standard`.

Most are N. J. Higham's, as the ``rogues`` package builds them.
"""

import math
import warnings
import zlib
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

SMALL_SIZES = (5, 10, 20, 40)
LARGE_SIZES = (100, 200, 300)
# From this size on, exact eigenvalues cost too much, and fewer cases are drawn.
LARGE = 60

# These take the size and nothing else.
HIGHAM = """chebspec chebvand chow clement compan condex cycol dingdong dramadah fiedler
    forsythe frank gearm gfpp grcar hanowa invhess invol jordbloc kahan kms krylov
    lehmer lesp lotkin minij moler ohess parter pdtoep pei pentoep prolate rando
    randsvd redheff riemann smoke triw"""
# The powers of two for A and B. Squares leave the range from 2^±512 on.
SCALES = [(1014, None), (520, None), (-540, None), (-960, None), (1014, 1014)]
SCALES += [(-960, -960), (450, -450), (-450, 450), (900, 0), (0, 900)]


class Case(NamedTuple):
    """The problem ``A_n x = λ_n B x``, with matrices of shape (N, d, d)."""

    name: str
    kind: str
    matrices: np.ndarray
    b: np.ndarray | None = None


def exponent(matrix):
    """Return the power of two just above the largest entry."""
    return int(np.frexp(np.abs(matrix).max())[1])


def shifted(array, power):
    """Return ``array · 2^power``, even if that factor is itself out of range."""
    result = np.array(array, dtype=np.result_type(array, float), order="C")
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(result.view(float), power).view(result.dtype)


def _builders(size):
    import rogues

    builders = {name: partial(getattr(rogues, name), size) for name in HIGHAM.split()}
    steps = np.arange(1.0, size + 1)
    if size <= 10:  # Beyond that, rogues' integer factorials wrap around.
        builders["ipjfact"] = lambda: rogues.ipjfact(size)[0]
    return builders | {
        "cauchy": lambda: rogues.cauchy(steps),
        "dorr": lambda: rogues.dorr(size, r_matrix=True),
        "wilk": lambda: rogues.wilk(size)[0],
        "wilkinson": lambda: (
            np.diag(abs(steps - steps.mean())) + np.eye(size, k=1) + np.eye(size, k=-1)
        ),
        "hilbert": lambda: scipy.linalg.hilbert(size),
        "invhilbert": lambda: scipy.linalg.invhilbert(size),
        "pascal": lambda: scipy.linalg.pascal(size, exact=False),
        "companion": lambda: scipy.linalg.companion(np.poly(steps)),
        "shift": lambda: np.roll(np.eye(size), 1, axis=0),
    }


@cache
def gallery(size):
    """Return the finite matrices of this size by name. They are shared: copy them."""
    found, state = {}, np.random.get_state()  # noqa: NPY002
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for name, build in _builders(size).items():
                # rogues draws from the global generator.
                np.random.seed(zlib.crc32(f"{name} {size}".encode()))  # noqa: NPY002
                try:
                    matrix = shifted(np.asarray(build()), 0)
                except Exception:  # Each has its own class for a size that it lacks.
                    continue
                if matrix.shape == (size, size) and np.isfinite(matrix).all():
                    found[name] = matrix
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return found


def _sample(items, count, rng):
    items = list(items)
    return [items[i] for i in sorted(rng.permutation(len(items))[:count])]


def _alone(size, rng):
    for name, a in gallery(size).items():
        yield name, [a], None


def _pairs(size, rng):
    for name, a in _sample(gallery(size).items(), 6 if size >= LARGE else None, rng):
        with np.errstate(all="ignore"):
            square = a @ a
        yield f"{name} and its square", [a, square], None
    inner = max(k for k in range(1, math.isqrt(size) + 1) if size % k == 0)
    if inner == 1:  # A prime size has no Kronecker factors.
        return
    left, right = gallery(inner), gallery(size // inner)
    names = [(first, second) for first in left for second in right]
    for first, second in _sample(names, 6 if size >= LARGE else 50, rng):
        a, c = left[first], right[second]
        pair = [np.kron(a, np.eye(len(c))), np.kron(np.eye(inner), c)]
        yield f"{first}({inner}) ⊗ I and I ⊗ {second}({len(c)})", pair, None


def _pencils(size, rng):
    found = gallery(size)
    for name in _sample(found, 6 if size >= LARGE else None, rng):
        yield f"identity over {name}", [np.eye(size)], found[name]
    names = [(top, bottom) for top in found for bottom in found if top != bottom]
    for top, bottom in _sample(names, 18 if size >= LARGE else 170, rng):
        yield f"{top} over {bottom}", [found[top]], found[bottom]


def _definite(size, rng):
    def symmetric(matrix):
        return (matrix + matrix.T) / 2

    for digits in range(3, 16, 4 if size >= LARGE else 2):
        for draw in range(1 if size >= LARGE else 3):
            u, v = np.linalg.qr(rng.standard_normal((2, size, size)))[0]
            x = u * np.logspace(0, -digits / 2, size) @ v
            b, label = symmetric(x @ x.T), f"cond(B) 1e{digits}, draw {draw}"
            a = symmetric(x * rng.standard_normal(size) @ x.T)
            yield f"congruent, {label}", [a], b
            yield f"symmetric, {label}", [symmetric(rng.standard_normal(b.shape))], b


def _singular_b(size, rng):
    def sparse(order):
        """Return small integers: a permutation's pattern, and two more in a row."""
        mask = rng.permutation(np.eye(order, dtype=bool))
        mask |= rng.random(mask.shape) < 2 / order
        return mask * rng.choice([-3.0, -2, -1, 1, 2, 3], mask.shape)

    def singular(order):
        """Return such a matrix with some rows zero, and half the time one repeated."""
        matrix, rows = sparse(order), rng.permutation(order)
        matrix[rows[: rng.integers(1, order // 2 + 1)]] = 0
        matrix[rows[0]] = rng.integers(2) * matrix[rows[-1]]
        return matrix

    half = size // 2
    one, zero = np.eye(half), np.zeros((half, half))
    for draw in range(4 if size >= LARGE else 30):
        yield f"sparse, draw {draw}", [sparse(size)], singular(size)
        if half > 1:  # The first companion form of λ² M + λ C + K.
            a = np.block([[-sparse(half), -sparse(half)], [one, zero]])
            b = scipy.linalg.block_diag(singular(half), one)
            yield f"quadratic, draw {draw}", [a], b


def _extreme(size, rng):
    # A bound on the condition numbers keeps every eigenvalue in range.
    units = {name: shifted(a, -exponent(a)) for name, a in gallery(size).items()}
    names = [name for name, a in units.items() if np.linalg.cond(a) < 1e12]
    for up, down in SCALES:
        for top in _sample(names, 1 if size >= LARGE else 6, rng):
            name, b = f"2^{up} {top}", None
            if down is not None:
                bottom = rng.choice([other for other in names if other != top])
                name, b = f"{name} over 2^{down} {bottom}", shifted(units[bottom], down)
            yield name, [shifted(units[top], up)], b


KINDS = {
    "alone": _alone,
    "pair": _pairs,
    "pencil": _pencils,
    "definite": _definite,
    "singular b": _singular_b,
    "extreme": _extreme,
}


def cases(sizes=SMALL_SIZES, kinds=tuple(KINDS)):
    """Yield the cases, each the same whichever others are asked for.

    Linearized quadratics have an even size, so an odd one is rounded down for them.
    """
    for size in sizes:
        for kind in kinds:
            rng = np.random.default_rng([size, zlib.crc32(kind.encode())])
            for name, matrices, b in KINDS[kind](size, rng):
                stack, b = np.array(matrices), None if b is None else b.copy()
                if np.isfinite(stack).all():
                    yield Case(f"{name}, d={stack.shape[1]}", kind, stack, b)

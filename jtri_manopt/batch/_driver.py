"""Cut a batch into pieces, for the kernel and then for the general solver."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array
from jtri_manopt._base.memory import check_family_fits, check_fits
from jtri_manopt._base.progress import progress_bar
from jtri_manopt._base.status import ConvergenceWarning, Status, advised, warn
from jtri_manopt._triangular import Family

# The entries in one piece: enough to hide the interpreter's time, in a few MB.
_PIECE = 2**18
# The kernel keeps a block of problems in cache, so one may have this many entries.
_MOST_ENTRIES = 2**14
_IN_THE_FIELD = ("point", "eigenvalues", "eigenvectors")


class Task(NamedTuple):
    """One of the two calls.

    ``shapes`` gives each array's trailing axes in the letters N and d, and ``general``
    solves one family without a warning.
    """

    name: Literal["schur", "eig"]
    shapes: dict[str, str]
    largest_size: int
    general: Callable[[Family, str], tuple[Status, dict[str, Any]]]


def run(task: Task, stacks: Any, output: str, progress: bool) -> dict[str, Any]:
    """Return the fields of the results."""
    stacks = _checked(stacks, output)
    leading, (count, size, _) = stacks.shape[:-3], stacks.shape[-3:]
    total, precision = math.prod(leading), checks.precision_of(stacks)
    is_complex = output == "complex" or (output == "auto" and stacks.dtype.kind == "c")
    results = _Collector(task, total, count, size, is_complex)
    kernel, threads = _kernel(task, count, size)
    work = partial(_solve_piece, kernel, stacks, precision, output)
    # The kernel works on 64 problems at once, but the general solver needs only one.
    length = min(max(_PIECE // (count * size**2), 64 if kernel else 1), 4096)
    pieces = (np.arange(k, min(k + length, total)) for k in range(0, total, length))
    with progress_bar(progress, total=total, unit="problem") as bar:
        for parts, left_over in _mapped(work, pieces, threads):
            for indices, fields in parts:
                results.store(indices, fields, is_compiled=True)
                bar.update(len(indices))
            for index, matrices in left_over:
                _solve_one(task, results, index, matrices, precision, output)
                bar.update(1)
    failures = {
        tuple(map(int, np.unravel_index(index, leading))): reason
        for index, reason in results.failures.items()
    }
    if failures:
        where, reason = next(iter(failures.items()))
        warn(
            f"{len(failures)} of {total} problems failed; see `converged` and "
            f"`failures`. The first is at index {where}: {reason}",
            ConvergenceWarning,
        )
    arrays = results.arrays.items()
    shaped = {name: a.reshape((*leading, *a.shape[1:])) for name, a in arrays}
    return shaped | {"failures": failures}


class _Collector:
    """The results' arrays, with one leading axis."""

    def __init__(
        self, task: Task, total: int, count: int, size: int, is_complex: bool
    ) -> None:
        self.arrays: dict[str, Array] = {}
        needed = 0
        for name, axes in task.shapes.items():
            shape = (total, *({"N": count, "d": size}[axis] for axis in axes))
            dtype = complex if is_complex and name in _IN_THE_FIELD else float
            needed += math.prod(shape) * np.dtype(dtype).itemsize
            check_fits(needed, f"the result of {total:,} problems")
            self.arrays[name] = np.full(shape, np.nan, dtype)
        for name in ("converged", "compiled"):
            self.arrays[name] = np.zeros(total, bool)
        self.failures: dict[int, str] = {}

    def store(self, where: Any, fields: dict[str, Any], is_compiled: bool) -> None:
        """Keep some problems' arrays, and count them as converged."""
        for name, values in fields.items():
            if np.iscomplexobj(values):
                self.arrays[name] = self.arrays[name].astype(complex, copy=False)
            self.arrays[name][where] = values
        self.arrays["converged"][where] = True
        self.arrays["compiled"][where] = is_compiled

    def fail(self, index: int, reason: str) -> None:
        """Mark one problem."""
        self.arrays["converged"][index], self.failures[index] = False, reason


def _checked(stacks: Any, output: str) -> Array:
    """Return the array itself if it holds numbers, as a copy could be large."""
    checks.check_output(output)
    try:
        array = np.asanyarray(checks.with_masks(stacks, "stacks"))
    except ValueError:
        raise ValueError(
            "stacks is ragged: all problems need one N and one d"
        ) from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"stacks must hold numbers, got dtype {array.dtype}")
    shape = array.shape
    if len(shape) < 3 or shape[-1] != shape[-2] or 0 in shape[-3:]:
        raise ValueError(f"stacks must have shape (..., N, d, d), got {shape}")
    return array


def _kernel(task: Task, count: int, size: int) -> tuple[Any, int]:
    """Return the compiled path and its number of threads, or None with a warning."""
    if size > task.largest_size or count * size**2 > _MOST_ENTRIES:
        warn(
            f"the compiled kernel takes d ≤ {task.largest_size} and N d² ≤ "
            f"{_MOST_ENTRIES}, so these problems are solved one by one; several "
            "processes, as from joblib or Dask, would be faster"
        )
        return None, 1
    try:
        import numba
    except ImportError:
        warn(
            "without Numba the problems are solved one by one; it would be about a "
            "hundred times faster with the extra 'fast': pip install numba"
        )
        return None, 1
    from jtri_manopt.batch import _compiled

    kernel = _compiled.eig_parts if task.name == "eig" else _compiled.schur_parts
    # Starting Numba's own threads, as get_num_threads does, fixes multiprocessing's
    # start method. Until they have started, nobody has called set_num_threads.
    try:
        numba.threading_layer()
    except ValueError:
        return kernel, cast(Any, numba.config).NUMBA_NUM_THREADS
    return kernel, numba.get_num_threads()


def _mapped(
    work: Callable[[Any], Any], items: Iterator[Any], threads: int
) -> Iterator[Any]:
    """Map in order over threads, with few results waiting at any time."""
    if threads == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[Any]] = deque()
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _solve_piece(
    kernel: Any, stacks: Array, precision: float, output: str, indices: Array
) -> tuple[list[Any], list[Any]]:
    """Return what the kernel has settled, and the other problems with their indices."""
    piece = stacks[None][np.unravel_index(indices, (1, *stacks.shape[:-3]))]
    dtype = complex if stacks.dtype.kind == "c" else float
    piece = np.ascontiguousarray(np.ma.filled(piece.astype(dtype, copy=False), np.nan))
    is_left = np.ones(len(piece), bool)
    is_usable = np.isfinite(piece).all(axis=(1, 2, 3))
    matrices = piece
    if output == "real" and dtype is complex:
        is_usable &= ~piece.imag.any(axis=(1, 2, 3))
        matrices = piece.real
    parts, usable = [], np.flatnonzero(is_usable)
    if kernel is not None and len(usable):
        with np.errstate(all="ignore"):  # What is not finite fails every test.
            for found, fields in kernel(matrices[usable], precision, output):
                parts.append((indices[usable[found]], fields))
                is_left[usable[found]] = False
    return parts, list(zip(indices[is_left].tolist(), piece[is_left], strict=True))


def _solve_one(
    task: Task,
    results: _Collector,
    index: int,
    matrices: Array,
    precision: float,
    output: str,
) -> None:
    check_family_fits(matrices.shape, matrices.dtype.kind == "c")
    try:
        family = Family(checks.as_numbers(matrices, "it"), precision=precision)
        status, fields = task.general(family.in_field(output), output)
    except (ValueError, ArithmeticError) as error:
        results.fail(index, str(error))
        return
    results.store(index, fields, is_compiled=False)
    if status is not Status.CONVERGED:
        results.fail(index, advised(status, options=()))

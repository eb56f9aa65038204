"""Input checks: each returns a fresh double-precision array or names the fault."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    identity,
    reorthonormalize,
    safe_norm,
)
from jtri_manopt._base.memory import check_family_fits, check_fits

# Admits a point that was computed or stored in single precision.
_ORTHOGONALITY_TOLERANCE = 1e-5


def with_masks(values: Any, name: str) -> Any:
    """Stack a sequence that holds masked arrays, as NumPy would drop their masks."""

    def holds_a_mask(item: Any) -> bool:
        if not _is_nested(item):
            return np.ma.is_masked(item)
        # A row of plain numbers needs no call for each of them.
        return not {*map(type, item)} <= {int, float} and any(map(holds_a_mask, item))

    if not (_is_nested(values) and holds_a_mask(values)):
        return values
    items = [with_masks(item, name) for item in values]
    if len({np.shape(item) for item in items}) > 1:
        raise ValueError(f"{name} is ragged: its items differ in shape")
    return np.ma.stack(items)


def _is_nested(values: Any) -> bool:
    return isinstance(values, Sequence) and not isinstance(
        values, str | bytes | memoryview
    )


def as_array(values: Any, name: str) -> Array:
    """Convert to a dense array of numbers of any type; it may be the caller's own."""
    if scipy.sparse.issparse(values):
        check_fits(8 * math.prod(values.shape), f"a dense copy of {name}")
        values = values.toarray()
    if np.ma.is_masked(values := with_masks(values, name)):
        raise ValueError(
            f"{name} has masked entries; missing values are not supported, "
            "so fill them in first"
        )
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
        array = array.astype(complex)
        array = array if array.imag.any() else array.real
    if array.dtype.kind not in "biufc":
        found = type(values).__name__ if array.ndim == 0 else f"dtype {array.dtype}"
        raise TypeError(f"{name} must hold numbers, got {found}")
    return array


def as_numbers(values: Any, name: str, *, copy: bool = True) -> Array:
    """Convert to a finite, C-ordered float64 or complex128 array."""
    array = as_array(values, name)
    dtype = complex if array.dtype.kind == "c" else float
    if copy or array.dtype != dtype or not array.flags.c_contiguous:
        check_fits(array.size * np.dtype(dtype).itemsize, f"a copy of {name}")
    array = array.astype(dtype, order="C", copy=copy)
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        fault = "NaN" if np.isnan(array[where]) else "infinity"
        raise ValueError(
            f"{name} has {fault} at index {where}; every entry must be finite, "
            "so fill in missing values first"
        )
    return array


def as_matrices(matrices: Any) -> tuple[Array, float]:
    """Convert a stack, a sequence of matrices or one matrix to shape (N, d, d).

    The second value is the machine epsilon of the coarsest type that they came in.
    """
    if getattr(matrices, "ndim", 0) in (2, 3):
        check_family_fits(matrices.shape, _is_complex(matrices))
    matrices = _gather(matrices)
    stack = as_numbers(matrices, "matrices")
    if stack.size == 0:
        raise ValueError(f"matrices is empty: its shape is {stack.shape}")
    if stack.ndim not in (2, 3):
        advice = "; jtri_manopt.batch solves many at once" if stack.ndim > 3 else ""
        raise ValueError(
            "matrices must have shape (N, d, d), one joint problem, got "
            f"{stack.shape}{advice}"
        )
    if stack.shape[-1] == stack.shape[-2]:
        return stack.reshape(-1, *stack.shape[-2:]), precision_of(matrices)
    message = f"matrices must be square, of shape (N, d, d), got {stack.shape}"
    if stack.ndim == 3 and stack.shape[0] == stack.shape[1]:
        message += "; if that is (d, d, N), pass np.moveaxis(matrices, -1, 0)"
    raise ValueError(message)


def precision_of(matrices: Any) -> float:
    """Return the machine epsilon of the coarsest type in an array or a list of them."""
    items = matrices if isinstance(matrices, list) else [matrices]
    types = {np.asarray(item).dtype for item in items if hasattr(item, "dtype")}
    return max([EPS, *(float(np.finfo(t).eps) for t in types if t.kind in "fc")])


def _is_complex(array: Any) -> bool:
    return getattr(getattr(array, "dtype", None), "kind", "") == "c"


def _gather(matrices: Any) -> Any:
    """Turn an iterable into a list of dense items that share one shape."""
    is_array = getattr(getattr(matrices, "dtype", None), "kind", "O") != "O"
    if is_array or isinstance(matrices, str | bytes | Mapping):
        return matrices
    if not isinstance(matrices, Iterable):
        return matrices
    if hasattr(matrices, "__array__"):
        matrices = np.asarray(matrices)
    items = list(matrices)
    if items and getattr(items[0], "ndim", 0) == 2:
        check_family_fits((len(items), *items[0].shape), _is_complex(items[0]))
    items = [as_array(m, "a matrix") if scipy.sparse.issparse(m) else m for m in items]
    shapes = []
    for index, item in enumerate(items):
        try:
            shapes.append(np.shape(item))
        except ValueError:
            raise ValueError(f"matrices[{index}] is ragged: its rows differ") from None
        if shapes[-1] != shapes[0]:
            raise ValueError(
                f"matrices is ragged: matrices[0] has shape {shapes[0]} "
                f"but matrices[{index}] has shape {shapes[-1]}"
            )
    return items


def as_shaped(values: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Convert to a finite array of exactly this shape."""
    array = as_numbers(values, name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array


def as_nonnegative(values: Any, name: str) -> Array:
    """Convert to a finite real array with no negative entry."""
    array = as_numbers(values, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got complex values")
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, got {array.min():g}")
    return array


def as_level(value: Any, name: str) -> float:
    """Convert to one finite, non-negative number."""
    return float(as_shaped(as_nonnegative(value, name), name, ()))


def as_seconds(max_time: Any) -> float:
    """Convert a limit on the time; None and inf mean that there is none."""
    if max_time is None or np.array_equal(max_time, np.inf):
        return np.inf
    return as_level(max_time, "max_time")


def as_weights(weights: Any, count: int) -> Array:
    """Convert to one non-negative weight per matrix; None means all ones."""
    if weights is None:
        return np.ones(count)
    array = as_shaped(as_nonnegative(weights, "weights"), "weights", (count,))
    if not array.any():
        raise ValueError("weights are all zero; at least one must be positive")
    return array


def as_direction(values: Any, name: str, count: int | None = None) -> Array:
    """Convert to a unit vector, of this length if one is given."""
    array = as_numbers(values, name)
    array = as_shaped(array, name, (count or array.size,))
    if not array.any():
        raise ValueError(f"{name} is zero; it must have a nonzero entry")
    return array / safe_norm(array)


def as_count(value: Any, name: str) -> int:
    """Convert to an integer of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def as_permutation(values: Any, name: str, size: int) -> Array:
    """Convert to an integer array that holds each of 0, ..., size - 1 once."""
    array = np.asarray(values)
    if array.dtype.kind not in "iu" or array.shape != (size,):
        raise ValueError(f"{name} must be a permutation of {size} integers: {values!r}")
    if not np.array_equal(np.sort(array), np.arange(size)):
        raise ValueError(
            f"{name} must be a permutation of 0, ..., {size - 1}, got {array.tolist()}"
        )
    return array


def check_output(output: str) -> None:
    """Raise unless ``output`` names a field."""
    if output not in ("auto", "real", "complex"):
        raise ValueError(f"output must be 'auto', 'real' or 'complex', got {output!r}")


def as_named(items: Any, name_of: Callable[[Any], str]) -> dict[str, Any]:
    """Convert a mapping, a sequence or one item to a dict; number repeated names."""
    if isinstance(items, Mapping):
        return dict(items)
    is_one = (
        isinstance(items, str) or callable(items) or not isinstance(items, Iterable)
    )
    named: dict[str, Any] = {}
    for item in [items] if is_one else items:
        key = name = name_of(item)
        copies = 1
        while key in named:
            copies += 1
            key = f"{name}_{copies}"
        named[key] = item
    return named


def as_orthonormal(
    point: Any, size: int, name: str = "the point", columns: int | None = None
) -> Array:
    """Convert to a matrix, square by default, that is orthonormal to rounding."""
    array = as_shaped(point, name, (size, columns or size))
    defect = np.abs(adjoint(array) @ array - identity(array.shape[1])).max()
    if not defect <= _ORTHOGONALITY_TOLERANCE:
        raise ValueError(
            f"{name} is not orthogonal: UᴴU differs from the identity by "
            f"{defect:.1e}; numpy.linalg.qr gives an orthogonal matrix"
        )
    if defect > 4 * EPS * size:
        array = reorthonormalize(reorthonormalize(array))
    return array

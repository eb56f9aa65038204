"""Noise levels that carry a mark: no certificate calls what rests on them rigorous.

Arithmetic gives plain numbers, and so drops the mark.
"""

import math
from typing import Any

import numpy as np


class EstimatedLevel(float):
    """One estimated level, with the degrees of freedom of its estimate."""

    freedom = math.inf


class EstimatedLevels(np.ndarray):
    """An array of them."""

    freedom = math.inf

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)[()]


def estimated(value: Any, freedom: float) -> Any:
    """Mark a number or an array."""
    marked: Any = (
        value.view(EstimatedLevels) if np.ndim(value) else EstimatedLevel(value)
    )
    marked.freedom = freedom
    return marked


def freedom_of(value: Any) -> float | None:
    """Return the least degrees of freedom of any estimate in it, or None for none."""
    items = value if isinstance(value, list | tuple) else [value]
    marked = (x for x in items if isinstance(x, EstimatedLevel | EstimatedLevels))
    return min((item.freedom for item in marked), default=None)

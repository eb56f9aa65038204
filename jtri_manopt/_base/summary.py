"""Short printed summaries of results, in place of array dumps."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def brief(value: Any) -> str:
    """Describe a value on one line."""
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, np.ndarray):
        if value.ndim == 1 and value.size <= 6:
            return "[" + ", ".join(f"{entry:.4g}" for entry in value) + "]"
        kind = "complex" if value.dtype.kind == "c" else "real"
        return f"{kind} array of shape {value.shape}"
    if isinstance(value, tuple | list):
        return "; ".join(brief(item) for item in value)
    return str(value)


def summary(title: str, rows: Mapping[str, Any]) -> str:
    """Lay out a title over aligned name and value rows; None values are left out."""
    shown = {name: brief(value) for name, value in rows.items() if value is not None}
    width = max(map(len, shown), default=0)
    return "\n".join([title, *(f"  {k:{width}}  {v}" for k, v in shown.items())])

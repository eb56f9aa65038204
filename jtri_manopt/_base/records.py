"""Results as plain data, in a form that strict JSON can hold."""

import dataclasses
import enum
import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def record_of(result: Any, *properties: str, without: str = "") -> dict[str, Any]:
    """Return a dataclass's public fields, and some of its properties."""
    names = [field.name for field in dataclasses.fields(result)] + [*properties]
    names = [name for name in names if name[0] != "_" and name != without]
    return {name: json_ready(getattr(result, name)) for name in names}


def json_ready(value: Any) -> Any:
    """Convert anything that a result, or a user's certificate, can hold.

    Arrays become lists, complex values ``{"re": ..., "im": ...}``, and infinite or
    undefined numbers None. What has no such form is given as its ``repr``.
    """
    if isinstance(value, enum.Enum):
        return json_ready(value.value)
    if isinstance(value, complex | np.ndarray | np.generic):
        if np.iscomplexobj(value):
            return {"re": json_ready(value.real), "im": json_ready(value.imag)}
        value = np.asarray(value).tolist()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if not isinstance(value, type):
        if hasattr(value, "to_dict"):
            return json_ready(value.to_dict())
        if dataclasses.is_dataclass(value):
            return record_of(value)
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return repr(value)

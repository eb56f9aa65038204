"""The immutable record that every certificate is."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

import numpy as np

from jtri_manopt._base.linalg import read_only
from jtri_manopt._base.summary import summary

Kind: TypeAlias = Literal["first-order", "rigorous", "numerical"]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Certificate:
    """A statement about a computed point. Subclass it as a frozen dataclass.

    Attributes
    ----------
    name : str
    kind : {"first-order", "rigorous", "numerical"}
        A first-order bound drops the terms of second order in the noise: it is an
        estimate. A rigorous one is proved from the assumptions, rounding included.
        A numerical one is a computed diagnostic.
    valid : bool
        Whether its conditions hold. If not, its bounds are infinite.
    reason : str
        Why it is not valid; empty if it is.
    assumptions : tuple of str
        What it takes on trust.
    estimated : bool
        Whether it rests on a noise level that was estimated from the residual.
    """

    name: str
    kind: Kind
    valid: bool = True
    reason: str = ""
    assumptions: tuple[str, ...] = ()
    estimated: bool = False

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in list(state.items()):
            if isinstance(value, np.ndarray):
                value = read_only(value.copy())
            elif isinstance(value, np.generic):
                value = value.item()
            object.__setattr__(self, name, value)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields in a form that strict JSON can hold.

        Arrays become lists, complex values ``{"re": ..., "im": ...}``, and
        infinite or undefined numbers None.
        """
        return {f.name: _json_ready(getattr(self, f.name)) for f in fields(self)}

    def __repr__(self) -> str:
        kind = f"{self.kind}, estimated noise" if self.estimated else self.kind
        verdict = "valid" if self.valid else f"not valid: {self.reason}"
        common = {f.name for f in fields(Certificate)}
        rows = {f.name: getattr(self, f.name) for f in fields(self)}
        rows = {name: value for name, value in rows.items() if name not in common}
        if isinstance(rows.get("radius"), np.ndarray):
            rows["radius"] = f"at most {rows['radius'].max():.4g}"
        rows["assumes"] = self.assumptions or None
        return summary(f"{self.name} ({kind}): {verdict}", rows)


def _json_ready(value: Any) -> Any:
    if np.iscomplexobj(value):
        return {"re": _json_ready(np.real(value)), "im": _json_ready(np.imag(value))}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

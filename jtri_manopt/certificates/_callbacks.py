"""Name and call the certificate callbacks of a solve.

Other folders import the private names of `certificates` from this module alone.
"""

import re
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from jtri_manopt._base.checks import as_named
from jtri_manopt._base.status import warn
from jtri_manopt.certificates._a_priori import checked_truth
from jtri_manopt.certificates._bound import FIRST_ORDER, upper_limit_factor
from jtri_manopt.certificates._frame import NotApplicable, point_of
from jtri_manopt.certificates._record import Certificate, CertificateError

__all__ = [
    "FIRST_ORDER",
    "Certifiers",
    "NotApplicable",
    "certify",
    "checked_truth",
    "named_callbacks",
    "point_of",
    "upper_limit_factor",
]

Certifier: TypeAlias = Callable[[Any, Any], Any]
Certifiers: TypeAlias = Certifier | Iterable[Certifier] | Mapping[str, Certifier] | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CallbackFailure(Certificate):
    """Stands in for a callback that raised.

    Attributes
    ----------
    alpha : float
        Infinite, so that code which reads a bound finds none.
    traceback : str
    """

    alpha: float = float("inf")
    traceback: str


def named_callbacks(certificates: Certifiers) -> dict[str, Certifier]:
    """Give each callback a key of its own, and check it before the solve is spent."""
    named = {} if certificates is None else as_named(certificates, _name_of)
    for callback in named.values():
        if isinstance(callback, type) or not callable(callback):
            raise TypeError(
                "certificates must be callbacks (problem, result), such as the "
                f"instance Sharp(sigma=1e-3), got {callback!r}"
            )
    return named


def certify(problem: Any, result: Any, callbacks: Mapping[str, Certifier]) -> None:
    """Store what each callback returns in ``result.certificates``."""
    for name, callback in callbacks.items():
        try:
            result.certificates[name] = callback(problem, result)
        except CertificateError:
            raise
        except Exception as error:
            reason = f"the callback raised {type(error).__name__}: {error}"
            result.certificates[name] = CallbackFailure(
                name=name,
                kind="numerical",
                valid=False,
                reason=reason,
                traceback=traceback.format_exc(),
            )
            warn(f"certificate {name!r} failed: {reason}")


def _name_of(callback: Any) -> str:
    name = getattr(callback, "name", None) or getattr(callback, "__name__", None)
    return str(
        name or re.sub(r"(?<=.)([A-Z])", r"_\1", type(callback).__name__).lower()
    )

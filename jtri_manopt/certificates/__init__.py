"""Callbacks ``(problem, result_or_point) -> certificate`` that bound the error."""

from jtri_manopt.certificates._callbacks import CallbackFailure
from jtri_manopt.certificates._record import Certificate

__all__ = ["CallbackFailure", "Certificate"]

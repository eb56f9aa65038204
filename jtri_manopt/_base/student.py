"""The price of a noise level that is itself estimated."""

from typing import Any

from scipy.special import stdtrit


def student_widening(freedom: Any) -> Any:
    """Return the factor that makes ±1.96 standard errors Student's 95% interval.

    ``freedom`` is the estimate's degrees of freedom, as a number or an array.
    """
    return stdtrit(freedom, 0.975) / 1.96

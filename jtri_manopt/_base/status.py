"""Why an iteration stopped, and the warning for when it stopped too early."""

import enum
import inspect
import warnings
from collections.abc import Collection


class ConvergenceWarning(RuntimeWarning):
    """An iteration stopped before it converged."""


class NotApplicable(ValueError):
    """Conditions fail. A certificate gives the message as its ``reason``."""


class Status(str, enum.Enum):
    """Why an iteration stopped. Members compare equal to their string values.

    These are "converged", "max-iterations", "max-time", "max-cost-evaluations",
    "min-step-size", "stalled", "callback", "diverging" and "poor-fit".
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max-iterations"
    MAX_TIME = "max-time"
    MAX_COST_EVALUATIONS = "max-cost-evaluations"
    MIN_STEP_SIZE = "min-step-size"
    STALLED = "stalled"
    CALLBACK = "callback"
    DIVERGING = "diverging"
    POOR_FIT = "poor-fit"

    def __str__(self) -> str:
        return self.value

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return advised(self)


_CAUSES = {
    Status.CONVERGED: "the point is stationary to within the tolerance",
    Status.MAX_ITERATIONS: "the iteration limit was reached",
    Status.MAX_TIME: "the time limit was reached",
    Status.MAX_COST_EVALUATIONS: "the limit on cost evaluations was reached",
    Status.MIN_STEP_SIZE: (
        "the step fell below min_step_size away from a stationary point"
    ),
    Status.STALLED: "progress ended away from a stationary point",
    Status.CALLBACK: "the callback asked to stop",
    Status.DIVERGING: (
        "components diverge and cancel one another, as when no best fit of this "
        "rank exists"
    ),
    Status.POOR_FIT: (
        "the best fit found is far worse than the noise in the matrices explains"
    ),
}
# What to try, after the options that a function must have for it.
_ADVICE = {
    Status.MAX_ITERATIONS: (
        {"max_iterations", "initial_point"},
        "raise max_iterations or start closer",
    ),
    Status.MAX_TIME: ({"max_time"}, "raise max_time"),
    Status.MAX_COST_EVALUATIONS: (
        {"max_cost_evaluations"},
        "raise max_cost_evaluations",
    ),
    Status.MIN_STEP_SIZE: (
        {"min_step_size", "optimizer"},
        "lower it or try another optimizer",
    ),
    Status.STALLED: (
        {"initial_point", "optimizer"},
        "try another start or optimizer, and check any derivatives of your own",
    ),
    Status.DIVERGING: (
        {"rank"},
        "try another rank, or complex factors for a real tensor",
    ),
    Status.POOR_FIT: (
        {"rng", "output", "weights"},
        "try another rng or output='complex', or pass weights if some matrices are "
        "noisier than others",
    ),
}


def advised(status: Status, options: Collection[str] | None = None) -> str:
    """Say what happened, and what to try with these options; by default with any."""
    if status not in _ADVICE:
        return _CAUSES[status]
    needed, advice = _ADVICE[status]
    if options is not None and not needed.issubset(options):
        return _CAUSES[status]
    return f"{_CAUSES[status]}; {advice}"


def status_of(criterion: str) -> Status:
    """Return why one of pymanopt's optimizers has stopped short, from its own words."""
    phrases = {
        "max time": Status.MAX_TIME,
        "max iterations": Status.MAX_ITERATIONS,
        "min step_size": Status.MIN_STEP_SIZE,
        "max cost evals": Status.MAX_COST_EVALUATIONS,
        "callback": Status.CALLBACK,
    }
    return next(
        (s for words, s in phrases.items() if words in criterion), Status.STALLED
    )


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jtri_manopt."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unless_converged(
    status: Status, subject: str, options: Collection[str] | None = None
) -> None:
    """Warn about every early stop but the one that the user asked for."""
    if status not in (Status.CONVERGED, Status.CALLBACK):
        warn(
            f"{subject} did not converge: {advised(status, options)}",
            ConvergenceWarning,
        )

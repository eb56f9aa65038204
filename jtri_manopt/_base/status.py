"""Why an iteration stopped, and the warning for when it stopped too early."""

import enum
import inspect
import warnings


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
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "the point is stationary to within the tolerance",
    Status.MAX_ITERATIONS: (
        "the iteration limit was reached; raise max_iterations or start closer"
    ),
    Status.MAX_TIME: "the time limit was reached; raise max_time",
    Status.MAX_COST_EVALUATIONS: (
        "the limit on cost evaluations was reached; raise max_cost_evaluations"
    ),
    Status.MIN_STEP_SIZE: (
        "the step fell below min_step_size away from a stationary point; "
        "lower it or try another optimizer"
    ),
    Status.STALLED: (
        "progress ended away from a stationary point; try another start or "
        "optimizer, and check any derivatives of your own"
    ),
    Status.CALLBACK: "the callback asked to stop",
    Status.DIVERGING: (
        "components diverge and cancel one another, as when no best fit of this "
        "rank exists; try another rank, or complex factors for a real tensor"
    ),
    Status.POOR_FIT: (
        "the best fit found is far worse than the noise in the matrices explains; "
        "try another rng or output='complex', or pass weights if some matrices are "
        "noisier than others"
    ),
}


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


def warn_unless_converged(status: Status, subject: str) -> None:
    """Warn about every early stop but the one that the user asked for."""
    if status not in (Status.CONVERGED, Status.CALLBACK):
        warn(f"{subject} did not converge: {status.message}", ConvergenceWarning)

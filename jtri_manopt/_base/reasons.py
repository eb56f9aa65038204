"""Why a family has no common eigenbasis."""

import enum
from typing import NamedTuple


class Obstacle(enum.Enum):
    """What is in the way. Each value is the sentence for `EigResult.reason`."""

    DEFECTIVE = "a joint eigenvalue of multiplicity {} is defective"
    DEFECTIVE_AT_INFINITY = "the eigenvalue inf is defective"
    DEPENDENT = "the eigenvectors are dependent to working precision"
    NOT_COMMUTING = "the matrices do not commute"
    UNRELATED = "the matrices have no joint structure (relative residual {:.2g})"


class Reason(NamedTuple):
    """An obstacle, and the figure that its sentence gives."""

    obstacle: Obstacle
    figure: float = 0


def commutes(reason: Reason | None) -> bool:
    """Test whether a family that has this reason, or none, commutes."""
    not_commuting = Obstacle.NOT_COMMUTING, Obstacle.UNRELATED
    return reason is None or reason.obstacle not in not_commuting


def worded(reason: Reason | None) -> str:
    """Return the text of `EigResult.reason`, which is empty if there is none."""
    if reason is None:
        return ""
    return f"no common eigenbasis exists: {reason.obstacle.value.format(reason.figure)}"

"""Stop a descent once it gains less than the noise lets its cost be known."""

from collections.abc import Sequence
from typing import NamedTuple

# The shares of the cost's standard deviation that are not worth gaining, found by trial
# in benchmarks.hard_inputs. A triangularization only has to show the structure.
_NEGLIGIBLE_IN_A_START = 0.4
# A final fit puts its last gains into its most sensitive values. With the share above,
# ill-conditioned pairs had over twice the error.
_NEGLIGIBLE_IN_A_FIT = 0.025
# One step can gain little by chance, so this many are judged together.
_STEPS = 3


class NoiseStop(NamedTuple):
    """The rule for a cost that is a χ² variable of ν degrees of ``freedom``.

    Its standard deviation is ``cost √(2/ν)``, and at least that of the ``least_cost``
    which the data's rounding leaves. For ν = 0 the rule never stops a run.
    """

    freedom: int
    least_cost: float = 0.0
    is_final_fit: bool = False

    def negligible_gain(self, cost: float) -> float:
        """Return the decrease of this cost that would change no answer."""
        if self.freedom == 0:
            return 0.0
        share = _NEGLIGIBLE_IN_A_FIT if self.is_final_fit else _NEGLIGIBLE_IN_A_START
        return share * max(cost, self.least_cost) * (2 / self.freedom) ** 0.5

    def is_reached(self, costs: Sequence[float]) -> bool:
        """Judge the costs at the start and after each step so far."""
        if len(costs) <= _STEPS:
            return False
        # Another optimizer than ours also reports the steps that it rejects.
        gain = costs[-1 - _STEPS] - costs[-1]
        return 0 < gain < self.negligible_gain(costs[-1])


NEVER = NoiseStop(freedom=0)

"""What `decompose` is asked to solve, and under which options."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array
from jtri_manopt._base.reasons import Reason
from jtri_manopt._triangular import Family
from jtri_manopt.eig._result import Method


class Template(NamedTuple):
    """What a main fit has decided, for a replicate to follow.

    ``order_of`` takes eigenvalues, (N, d), to the order that matches the main fit's.
    """

    order_of: Callable[[Array], Array]
    labels: Array
    method: Method
    reason: Reason | None

    def after(self, convert: Callable[[Array], Array]) -> "Template":
        """Return the template for eigenvalues that must first be converted."""
        return self._replace(order_of=lambda values: self.order_of(convert(values)))


class Options(NamedTuple):
    """The options of one call.

    Attributes
    ----------
    output, refine
        As in `joint_eig`.
    stated_noise : float or None
        The noise on one entry, ``sigma / d``, if the user gave it.
    has_weights : bool
        Whether the family's weights were given, and so are not to be estimated.
    template : Template or None
        Only a replicate has one.
    has_mixed_noise : bool
        Whether sampling or a change of basis has mixed the entries' errors.
    """

    output: str = "auto"
    refine: bool = True
    stated_noise: float | None = None
    has_weights: bool = False
    template: Template | None = None
    has_mixed_noise: bool = False

    @property
    def may_be_white(self) -> bool:
        """Whether the noise may be independent on the entries as they are given."""
        return not self.has_mixed_noise and self.template is None

    @property
    def may_be_relative(self) -> bool:
        """Whether nothing is known of the noise, so that it may be relative."""
        is_described = self.has_weights or self.has_mixed_noise
        return self.stated_noise is None and not is_described


class Request(NamedTuple):
    """A family or a pencil, with the options to solve it under.

    Attributes
    ----------
    given : Family
        A pencil's ``B`` is the last of its matrices, which are then called *slices*.
    options : Options
    is_pencil : bool
    nullity : int
        The dimension of a null space that a pencil's slices share, to be dropped.
    """

    given: Family
    options: Options
    is_pencil: bool = False
    nullity: int = 0


def with_b(family: Family, b: Any, output: str) -> Family:
    """Return the slices. The weight of ``B`` is the geometric mean of the others."""
    last = checks.as_shaped(b, "b", family.matrices.shape[1:])
    return Family(
        np.vstack([family.matrices, [last]]),
        np.append(family.weights, np.exp(np.log(family.weights).mean())),
        precision=max(family.precision, checks.precision_of(b)),
    ).in_field(output)

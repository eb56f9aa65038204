"""What `decompose` is asked to solve, and under which options."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array
from jtri_manopt._base.reasons import Reason
from jtri_manopt._triangular import Family
from jtri_manopt.eig._result import Method

# More than this is misfit, not noise: the surplus modes of a model pass for 43%, and
# the square of an ill-conditioned involution for 24%. Found by trial on those.
_MOST_RELATIVE = 0.02
# Weights and replicates describe the noise, and overrule all but the rounding that
# single precision or five printed digits leave.
_STORED_DIGITS = 1e-4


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
    output, refine, merge
        As in `joint_eig`.
    stated_noise : float or None
        The noise on one entry, ``sigma / d``, if the user gave it.
    has_weights : bool
        Whether the family's weights were given, and so are not to be estimated.
    template : Template or None
        Only a replicate has one.
    has_replicates : bool
        Whether the user has passed some, which says that the noise is from sampling.
    is_transformed : bool
        Whether whitening or dividing has mixed the entries' errors.
    keeps_vectors : bool
        Whether a Hermitian family gets its unitary basis, whatever the verdict.
    """

    output: str = "auto"
    refine: bool = True
    merge: bool = True
    stated_noise: float | None = None
    has_weights: bool = False
    template: Template | None = None
    has_replicates: bool = False
    is_transformed: bool = False
    keeps_vectors: bool = False

    @property
    def may_be_white(self) -> bool:
        """Whether the noise may be independent on the entries as they are given."""
        return not self.has_replicates and self.template is None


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

    @property
    def most_relative(self) -> float:
        """The most noise, as a share of each entry, that may be taken for relative."""
        options = self.options
        if options.stated_noise is not None or options.is_transformed:
            return 0.0
        if options.template is not None:
            follows = options.template.method is Method.RELATIVE
            return _MOST_RELATIVE if follows else 0.0
        is_described = options.has_replicates or np.ptp(self.given.weights) > 0
        return _STORED_DIGITS if is_described else _MOST_RELATIVE


def with_b(family: Family, b: Any, output: str) -> Family:
    """Return the slices. The weight of ``B`` is the geometric mean of the others."""
    last = checks.as_shaped(b, "b", family.matrices.shape[1:])
    return Family(
        np.vstack([family.matrices, [last]]),
        np.append(family.weights, np.exp(np.log(family.weights).mean())),
        precision=max(family.precision, checks.precision_of(b)),
    ).in_field(output)

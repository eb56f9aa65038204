"""Preconditioned conjugate gradients on the normal equations of a linearization."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.deadline import is_overdue
from jtri_manopt._base.linalg import Array, inner, single_precision, squared_norm
from jtri_manopt.optimizers._linearization import (
    Linearization,
    is_near_rounding,
    overshoot,
    preconditioned_slope,
    slope,
)

_MAX_INNER_ITERATIONS = 200
# Near rounding level little is left to gain, so a step then gets only
# max(_CHEAP_WORK / unknowns, 10) iterations.
_CHEAP_WORK = 100_000
# Later inner iterations add directions that the data hardly fix, and a long step along
# them can run away. So iteration k ends a step that is longer than 1/k³ of the trusted
# length, and than this share of it. Both are empirical, from matrix completions.
_SHORT_STEP = 0.01
# Under a `NoiseStop`, the gains of this many inner iterations are judged together.
_INNER_WINDOW = 10


class Proposal(NamedTuple):
    """A step, the decrease that the model promises for it, and ``|xᵀHx| / xᵀx``.

    ``is_solved`` says that the iteration reached its accuracy.
    """

    step: Array
    decrease: float
    curvature: float
    is_solved: bool = True


def propose(
    model: Linearization,
    damping: float,
    accuracy: float,
    second_order: bool,
    negligible: float = 0.0,
) -> Proposal:
    """Return the damped Gauss-Newton or Newton step.

    It is cut short where the model is no longer trusted, or once the iterations promise
    only a ``negligible`` decrease. If the model is concave along the first direction,
    it promises none.
    """
    direction = -preconditioned_slope(model, damping)
    solver = _Solver(
        model, -slope(model), direction, damping, second_order=second_order
    )
    limit = solver.most_iterations
    if is_near_rounding(model):
        limit = min(limit, max(_CHEAP_WORK // direction.size, 10))
    while solver.count < limit and solver.advance():
        reach = overshoot(model, solver.step)
        if reach > max(solver.count**-3, _SHORT_STEP):
            return solver.proposal(accuracy, share=min(1 / reach, 1))
        is_long = solver.count > _INNER_WINDOW
        if is_long and (solver.recent_gain < negligible or is_overdue()):
            break
        solver.turn()
        if solver.has_reached(accuracy):
            break
    return solver.proposal(accuracy)


def solve_normal_equations(
    model: Linearization, target: Array, damping: float, accuracy: float
) -> Proposal:
    """Solve ``(JᵀJ + μI) x = target``, until the residual falls by ``accuracy``."""
    return next(ever_better_solutions(model, target, damping, [accuracy]))


def ever_better_solutions(
    model: Linearization, target: Array, damping: float, accuracies: Sequence[float]
) -> Iterator[Proposal]:
    """Yield that solution at each of some falling accuracies, from one iteration."""
    direction = model.precondition(target, damping)
    solver = _Solver(model, target, direction, damping, second_order=False)
    is_moving = True
    for accuracy in accuracies:
        while is_moving and not solver.has_reached(accuracy):
            is_late = solver.count > _INNER_WINDOW and is_overdue()
            is_moving = (
                solver.count < solver.most_iterations
                and not is_late
                and solver.advance()
            )
            if is_moving:
                solver.turn()
        yield solver.proposal(accuracy)


class _Solver:
    """The state of the iteration, which is `advance` and `turn` in turns.

    Its vectors are divided by the first direction's length. Vectors of order 1 are safe
    for an operator that works in single precision.
    """

    def __init__(
        self,
        model: Linearization,
        target: Array,
        direction: Array,
        damping: float,
        *,
        second_order: bool,
    ) -> None:
        self._model = model
        self._operator = model.hessian if second_order else model.normal
        self._damping = damping
        self._unit = squared_norm(direction) ** 0.5
        self._target = target / self._unit
        self._direction = direction / self._unit
        self._step = np.zeros_like(self._direction)
        self._residual = self._target.copy()
        # The residual's squared length, in the preconditioner's norm.
        self._energy = inner(self._residual, self._direction)
        self._first_energy = self._energy
        self._curvature = 0.0
        self._is_single_precision = False
        self._gains: list[float] = []
        self.count = 0
        self.most_iterations = min(_MAX_INNER_ITERATIONS, 4 * direction.size)

    @property
    def step(self) -> Array:
        """The solution so far."""
        return self._step * self._unit

    @property
    def recent_gain(self) -> float:
        """The decrease of the model that the last few iterations have added."""
        return sum(self._gains[-_INNER_WINDOW:]) * self._unit * self._unit

    def has_reached(self, accuracy: float) -> bool:
        """Test whether the residual has fallen by this factor."""
        return self._energy <= accuracy**2 * self._first_energy

    def advance(self) -> bool:
        """Go to the minimum along the direction; return False if there is none."""
        image = self._operator(self._direction)
        self._is_single_precision = image.real.dtype == np.float32
        if self._damping:
            image = image + self._damping * self._direction
        self._curvature = inner(self._direction, image)
        if not self._curvature > 0:
            return False
        length = self._energy / self._curvature
        self._step += length * self._direction
        self._residual -= length * image
        self._gains.append(length * self._energy)
        self.count += 1
        return True

    def turn(self) -> None:
        """Find the next direction."""
        residual = self._residual
        if self._is_single_precision:
            residual = single_precision(residual)
        preconditioned = self._model.precondition(residual, self._damping)
        energy = inner(self._residual, preconditioned)
        self._direction = preconditioned + (energy / self._energy) * self._direction
        self._energy = energy

    def proposal(self, accuracy: float, share: float = 1.0) -> Proposal:
        """Return a share of the solution so far."""
        if self.count == 0:
            concavity = -2 * self._curvature / squared_norm(self._direction)
            return Proposal(self._step, 0.0, concavity)
        # In conjugate gradients bᵀx = xᵀ(H + μ)x, which gives both figures for free.
        work = inner(self._target, self._step)
        length = squared_norm(self._step)
        decrease = share * ((2 - share) * work + share * self._damping * length)
        return Proposal(
            step=self._step * (share * self._unit),
            decrease=decrease * self._unit * self._unit,
            curvature=abs(work / length - self._damping),
            is_solved=self.has_reached(accuracy),
        )

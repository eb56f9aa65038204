"""Damped, matrix-free Gauss-Newton: how to compute a step, and which ones to take."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.deadline import is_overdue
from jtri_manopt._base.linalg import Array, inner, single_precision, squared_norm
from jtri_manopt.optimizers._descent import Descent, Step
from jtri_manopt.optimizers._linearization import (
    Linearization,
    decrement,
    is_near_rounding,
    overshoot,
    preconditioned_slope,
    resolution,
    slope,
)
from jtri_manopt.optimizers._noise_stop import NEVER, NoiseStop
from jtri_manopt.optimizers._quasi_newton import quasi_newton_steps

_MAX_INNER_ITERATIONS = 200
# Near rounding level little is left to gain, so a step then gets only
# max(_CHEAP_WORK / unknowns, 10) iterations.
_CHEAP_WORK = 100_000
# An operator that works in single precision cannot be solved more accurately.
_TIGHTEST_ACCURACY = 5e-4
# Later inner iterations add directions that the data hardly fix, and a long step along
# them can run away. So iteration k ends a step that is longer than 1/k³ of the trusted
# length, and than this share of it. Both are empirical, from matrix completions.
_SHORT_STEP = 0.01
# Under a `NoiseStop`, the gains of this many inner iterations are judged together.
_INNER_WINDOW = 10
# The damping at least doubles with each rejection, so this many end any search.
_MAX_REJECTIONS = 60
# Corrections are Gauss-Newton steps, which converge fast, so a few are enough.
_MAX_CORRECTIONS = 3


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
    """Return the damped Gauss-Newton or Newton step."""
    start = -preconditioned_slope(model, damping)
    return solve_normal_equations(
        model, -slope(model), damping, accuracy, second_order, start, negligible
    )


def solve_normal_equations(
    model: Linearization,
    target: Array,
    damping: float,
    accuracy: float,
    second_order: bool = False,
    direction: Array | None = None,
    negligible: float = 0.0,
) -> Proposal:
    """Solve ``(JᵀJ + μI) x = target`` by preconditioned conjugate gradients.

    The iteration ends when the residual, in the preconditioner's norm, has fallen
    by the factor ``accuracy``. If the model is concave along the first direction, it
    promises no decrease. A step that ``direction`` starts is a real one, and is also
    cut short where the model is no longer trusted, or once the iterations promise only
    a ``negligible`` decrease.
    """
    operator = model.hessian if second_order else model.normal
    is_bounded, share = direction is not None, 1.0
    if direction is None:
        direction = model.precondition(target, damping)
    # Vectors of order 1 are safe for an operator that works in single precision.
    unit = squared_norm(direction) ** 0.5
    target, direction = target / unit, direction / unit
    step, residual = np.zeros_like(direction), target.copy()
    energy = inner(residual, direction)
    goal = accuracy**2 * energy
    limit = min(_MAX_INNER_ITERATIONS, 4 * step.size)
    if is_bounded and is_near_rounding(model):
        limit = min(limit, max(_CHEAP_WORK // step.size, 10))
    promises = []
    for count in range(limit):
        image = operator(direction)
        is_single_precision = image.real.dtype == np.float32
        if damping:
            image = image + damping * direction
        curvature = inner(direction, image)
        if not curvature > 0:
            if count:  # The step so far is a descent, and the model has no minimum.
                break
            return Proposal(step, 0.0, -2 * curvature / squared_norm(direction))
        step += (energy / curvature) * direction
        reach = overshoot(model, step * unit) if is_bounded else 0.0
        if reach > max((count + 1) ** -3, _SHORT_STEP):
            share = min(1 / reach, 1)
            break
        promises.append(energy * energy / curvature * unit * unit)
        is_slow = count >= _INNER_WINDOW and sum(promises[-_INNER_WINDOW:]) < negligible
        if is_slow or (count >= _INNER_WINDOW and is_overdue()):
            break
        residual -= (energy / curvature) * image
        preconditioned = model.precondition(
            single_precision(residual) if is_single_precision else residual, damping
        )
        previous, energy = energy, inner(residual, preconditioned)
        if energy <= goal:
            break
        direction = preconditioned + (energy / previous) * direction
    # In conjugate gradients bᵀx = xᵀ(H + μ)x, which gives both quantities for free.
    work, length = inner(target, step), squared_norm(step)
    decrease = share * ((2 - share) * work + share * damping * length) * unit * unit
    curvature = abs(work / length - damping)
    return Proposal(step * (share * unit), decrease, curvature, energy <= goal)


def gauss_newton_steps(
    model: Linearization, tolerance: float, stop: NoiseStop = NEVER
) -> Iterator[Step]:
    """Yield steps that lower the cost, until there is none."""
    evaluations = 0
    for trial in model.shortcuts():
        if not trial.cost < model.cost:
            evaluations = 1
            del trial  # Free its memory before the next trial is built.
            break
        length, model = squared_norm(trial.point - model.point) ** 0.5, trial
        yield Step(model, length, 1)
    for step in quasi_newton_steps(model, tolerance):
        model = step.model
        yield step._replace(evaluations=step.evaluations + evaluations)
        evaluations = 0
        del step  # Its memory must go with the model's.
    damping, rejections = 0.0, 0
    # The Hessian takes over if the cost levels off, and its excess falls only slowly.
    second_order, slow_excess, gain = False, np.inf, 1.0
    while rejections < _MAX_REJECTIONS:
        excess = decrement(model, damping)
        second_order |= excess > slow_excess
        # Digits beyond those of the model itself would be wasted.
        accuracy = max(
            _inner_accuracy(excess / model.cost, tolerance), min(abs(1 - gain), 0.3)
        )
        negligible = stop.negligible_gain(model.cost)
        proposal = propose(model, damping, accuracy, second_order, negligible)
        if proposal.decrease > 0:
            trial, evaluations = model.move(proposal.step), evaluations + 1
            if damping and proposal.decrease > resolution(model):
                trial, corrections = _back_to_valley_floor(
                    trial, model.cost, proposal, damping, negligible
                )
                evaluations += corrections
            gain = (model.cost - trial.cost) / proposal.decrease
            if gain > 0:
                # Fletcher and Xu's test. Damped steps are slow for another reason.
                levelling_off = trial.cost > (0.99 if damping else 0.8) * model.cost
                is_exhausted = _gained_nothing(model, trial, proposal)
                model = trial
                length = squared_norm(proposal.step) ** 0.5 * model.step_unit
                yield Step(model, length, evaluations)
                if is_exhausted:
                    return
                slow_excess = excess / 10 if levelling_off else np.inf
                damping = _next_damping(damping, gain, proposal.curvature)
                rejections = evaluations = 0
                continue
            del trial  # Free its memory before the next trial is built.
            if proposal.decrease <= resolution(model):
                return
        damping, rejections = 2 * damping + proposal.curvature, rejections + 1


class GaussNewton(Descent):
    """Gauss-Newton with Levenberg-Marquardt damping, for any `Linearization`.

    Each step solves ``(JᵀJ + μI) x = −Jᵀr`` by preconditioned conjugate
    gradients, and is kept only if it lowers the cost. ``μ`` is zero until a step
    fails. When a large residual makes progress slow, the exact Hessian replaces
    ``JᵀJ``, if the linearization has it.

    On a `JointTriangularization` that is not small, limited-memory BFGS steps come
    first if the matrices are Hermitian, or while the cost is above 0.5% of their
    squared norm. They need no inner iteration, and ten of them count as one iteration.
    Gauss-Newton then finishes, and judges convergence.

    Parameters
    ----------
    max_time, max_iterations, verbosity, log_verbosity
        As in every pymanopt optimizer.
    max_cost_evaluations : int
        As in pymanopt, but 20,000 by default: an iteration can take ten or more.
    min_gradient_norm, min_step_size : float
        As in pymanopt, but off by default: no absolute value suits all data.
    tolerance : float
        Converged means ``δ ≤ tolerance · cost + rounding²``, where ``δ = gᵀ P g``
        estimates how far the cost lies above the minimum. If rounding hides any
        further decrease first, ``δ ≤ 1e-8 · cost`` or the cost's own rounding
        error is accepted.
    callback : callable, optional
        Called with an `Iteration` at the start and after each step. It stops the
        run by returning a true value or raising StopIteration.

    See Also
    --------
    solve : Any optimizer, quietly and with certificates.
    LeastSquares : A problem of your own for this optimizer.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> result = jt.GaussNewton(verbosity=0).run(problem)
    >>> result.converged, result.eigenvalues.shape
    (True, (3, 4))
    """

    _steps = staticmethod(gauss_newton_steps)


def _inner_accuracy(excess: float, tolerance: float) -> float:
    """Choose the inner tolerance: loose while the linear model is poor."""
    if excess > 0.5:
        return 0.05
    # The model is too crude to go all the way at once, so first go half of it.
    halfway = tolerance**0.5
    goal = halfway if excess > 100 * halfway else tolerance
    return min(0.3, max(_TIGHTEST_ACCURACY, 0.5 * (goal / excess) ** 0.5))


def _gained_nothing(
    model: Linearization, trial: Linearization, proposal: Proposal
) -> bool:
    """Test whether a step near rounding level gained too little to go on.

    A step whose solve ran out of iterations was expensive, so it must halve the cost.
    """
    least = resolution(model) if proposal.is_solved else model.cost / 2
    return is_near_rounding(model) and model.cost - trial.cost <= least


def _back_to_valley_floor(
    trial: Linearization,
    cost: float,
    proposal: Proposal,
    damping: float,
    negligible: float,
) -> tuple[Linearization, int]:
    """Return to the floor of a curved valley that a straight step has left.

    Without this, a defective eigenvalue or a CP swamp allows only tiny steps.
    The stiffer damping keeps a correction from undoing the step itself.
    """
    damping += 10 * proposal.curvature
    for corrections in range(_MAX_CORRECTIONS):
        shortfall = trial.cost - (cost - 0.75 * proposal.decrease)
        if not (0 < shortfall < np.inf and slope(trial).any()):
            return trial, corrections
        correction = propose(
            trial, damping, 0.01, second_order=False, negligible=negligible
        )
        if correction.decrease < shortfall / 2:
            return trial, corrections
        moved = trial.move(correction.step)
        if not moved.cost < trial.cost:
            return trial, corrections + 1
        trial = moved
    return trial, _MAX_CORRECTIONS


def _next_damping(damping: float, gain: float, curvature: float) -> float:
    """Update the damping from the ratio of the actual to the promised decrease."""
    if gain < 0.25:
        return max(2 * damping, curvature / 4)
    return damping / 5 if gain > 0.75 else damping

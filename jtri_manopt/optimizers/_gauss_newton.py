"""Damped, matrix-free Gauss-Newton: how to compute a step, and which ones to take."""

from collections.abc import Iterator

import numpy as np

from jtri_manopt._base.linalg import squared_norm
from jtri_manopt.optimizers._conjugate_gradients import Proposal, propose
from jtri_manopt.optimizers._descent import Descent, Step
from jtri_manopt.optimizers._linearization import (
    Linearization,
    decrement,
    is_near_rounding,
    resolution,
    slope,
)
from jtri_manopt.optimizers._noise_stop import NEVER, NoiseStop
from jtri_manopt.optimizers._quasi_newton import quasi_newton_steps

# An operator that works in single precision cannot be solved more accurately.
_TIGHTEST_ACCURACY = 5e-4
# The damping at least doubles with each rejection, so this many end any search.
_MAX_REJECTIONS = 60
# Corrections are Gauss-Newton steps, which converge fast, so a few are enough.
_MAX_CORRECTIONS = 3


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

    On a `JointTriangularization`, limited-memory BFGS steps come first if the matrices
    are Hermitian, or while they are large and the cost is above 0.5% of their squared
    norm. They need no inner iteration, and ten of them count as one iteration.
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

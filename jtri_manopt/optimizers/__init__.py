"""Least squares on any manifold. Import the public names from `jtri_manopt`."""

from jtri_manopt.optimizers._conjugate_gradients import (
    ever_better_solutions,
    propose,
    solve_normal_equations,
)
from jtri_manopt.optimizers._descent import (
    Callback,
    Descent,
    HasOwnResult,
    Iteration,
    Result,
    Step,
    asks_to_stop,
    check_callback,
    check_problem,
    descend,
    has_converged,
    has_own_tolerance,
    is_nearly_stationary,
    stopping_criterion,
)
from jtri_manopt.optimizers._gauss_newton import (
    GaussNewton,
    gauss_newton_steps,
)
from jtri_manopt.optimizers._least_squares import LeastSquares
from jtri_manopt.optimizers._linearization import (
    Linearization,
    RoughModel,
    decrement,
    is_near_rounding,
    newton_iterates,
    preconditioned_slope,
    resolution,
    slope,
    true_cost,
    true_gradient_norm,
)
from jtri_manopt.optimizers._noise_stop import NEVER, NoiseStop
from jtri_manopt.optimizers._quasi_newton import LARGE_RESIDUAL
from jtri_manopt.optimizers._tangents import Tangents, as_point, flat, shaped

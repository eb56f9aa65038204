"""Estimate how noise carries over to the eigenvalues, from a few random probes.

A *gain* is the first-order variance of an eigenvalue under white noise of variance 1.
"""

import math
from collections.abc import Callable

import numpy as np

from jtri_manopt._base.linalg import TINY, Array, squared_modulus
from jtri_manopt._base.status import ConvergenceWarning, warn
from jtri_manopt.optimizers import Linearization, solve_normal_equations

# K probes leave an error of at most 1/√(2K) in a standard error: here 14%.
_PROBES = 24
# They come a few at a time, as each holds a dozen matrices while it is solved.
_BLOCK = 4
_ACCURACIES = 2e-2, 2e-3, 2e-4, 2e-5
# Two accuracies agree if no standard error differs by more than the probes' own 14%.
_AGREEMENT = 1.14**2


def probed_gains(
    model: Linearization,
    shape: tuple[int, ...],
    pull: Callable[[Array], Array],
    response: Callable[[Array], Array],
    known: Array | float = 0.0,
    *,
    damping: float = 0.0,
    takes_blocks: bool = False,
) -> Array:
    """Return ``known`` gains plus the mean squared response of a fit to unit noise.

    ``pull`` takes noise of this shape to ``Jᵀ noise``, and ``response`` takes the fit's
    step to the change in the eigenvalues. The first probes are solved ever more
    accurately, until that changes no gain. There is a warning if it never settles.
    """
    rng = np.random.default_rng(0)
    is_complex = np.iscomplexobj(model.point[0])

    def drawn() -> Array:
        noises = (_signs(rng, shape, is_complex=is_complex) for _ in range(_BLOCK))
        return np.array([pull(noise) for noise in noises])

    def energies(pulls: Array, accuracy: float) -> tuple[Array, bool]:
        """Return the sum of the squared responses, and whether the solves ended."""
        steps: list[Array] = []
        is_solved = True
        for target in pulls[None] if takes_blocks else pulls:
            step = target  # No pull gives no step.
            if target.any():
                found = solve_normal_equations(model, target, damping, accuracy)
                step = found.step
                is_solved = is_solved and found.is_solved
            steps.extend(step if takes_blocks else [step])
        return np.sum([squared_modulus(response(x)) for x in steps], axis=0), is_solved

    pulls = drawn()
    accuracy = _ACCURACIES[0]
    total, _ = energies(pulls, accuracy)
    for finer in _ACCURACIES[1:]:
        before = known + total / _BLOCK
        total, is_solved = energies(pulls, finer)
        is_settled = bool((known + total / _BLOCK <= _AGREEMENT * before).all())
        if is_settled or not is_solved:
            break
        accuracy = finer
    if not is_settled:
        warn(
            "the standard errors may be too small, as the eigenvectors are too "
            "ill-conditioned for their equations to be solved",
            ConvergenceWarning,
        )

    # Only the probed share of a gain is in doubt, so a small one needs few probes.
    share = np.max(total / (known * _BLOCK + total + TINY))
    rounds = max(math.ceil(_PROBES * min(2 * share, 1) ** 2 / _BLOCK), 1)
    total += sum(energies(drawn(), accuracy)[0] for _ in range(rounds - 1))
    return known + total / (rounds * _BLOCK)


def _signs(
    rng: np.random.Generator, shape: tuple[int, ...], *, is_complex: bool
) -> Array:
    """Draw white noise of variance 1. Signs cost far less than Gaussian entries."""
    signs = 2.0 * rng.integers(2, size=(1 + is_complex, *shape), dtype=bool) - 1
    return (signs[0] + 1j * signs[1]) / 2**0.5 if is_complex else signs[0]

"""Estimate how noise carries over to the eigenvalues, from a few random probes.

A *gain* is the first-order variance of an eigenvalue under white noise of variance 1.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jtri_manopt._base.linalg import TINY, Array, squared_modulus
from jtri_manopt._base.status import ConvergenceWarning, warn
from jtri_manopt.optimizers import Linearization, ever_better_solutions

# K probes leave an error of at most 1/√(2K) in a standard error: here 14%.
_PROBES = 24
# They come a few at a time, as each holds a dozen matrices while it is solved.
_BLOCK = 4
_ACCURACIES = 2e-2, 2e-3, 2e-4, 2e-5
# Two accuracies agree if no standard error differs by more than the probes' own 14%.
_AGREEMENT = 1.14**2
# The later probes take the first accuracy that finds this share of every gain. The
# first ones then supply the rest, which at worst doubles the doubt in an error.
_ENOUGH = 0.2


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

    def energies(accuracies: Sequence[float]) -> Iterator[tuple[Array, bool]]:
        """Draw probes; yield their mean squared response, and whether solves ended."""
        pulls = drawn()
        solvers = [
            ever_better_solutions(model, target, damping, accuracies)
            for target in (pulls[None] if takes_blocks else pulls)
            if target.any()
        ]
        nothing = squared_modulus(response(np.zeros_like(pulls[0])))
        for _ in accuracies:
            solutions = [next(solver) for solver in solvers]
            steps = [each.step for each in solutions]
            if takes_blocks:
                steps = [step for block in steps for step in block]
            total = sum((squared_modulus(response(step)) for step in steps), nothing)
            yield total / _BLOCK, all(each.is_solved for each in solutions)

    ladder: list[Array] = []
    for energy, is_solved in energies(_ACCURACIES):
        ladder.append(known + energy)
        if len(ladder) == 1:
            continue
        is_settled = bool((ladder[-1] <= _AGREEMENT * ladder[-2]).all())
        if is_settled or not is_solved:
            break
    if not is_settled:
        warn(
            "the standard errors may be too small, as the eigenvectors are too "
            "ill-conditioned for their equations to be solved",
            ConvergenceWarning,
        )
    best = ladder[-1]
    rung = next(
        k for k, gains in enumerate(ladder) if not (gains < _ENOUGH * best).any()
    )

    # Only the probed share of a gain is in doubt, so a small one needs few probes.
    share = np.max((best - known) / (best + TINY))
    rounds = max(math.ceil(_PROBES * min(2 * share, 1) ** 2 / _BLOCK), 1)
    total = ladder[rung]
    for _ in range(rounds - 1):
        energy, _ = next(energies([_ACCURACIES[rung]]))
        total = total + known + energy
    return total / rounds + (best - ladder[rung])


def _signs(
    rng: np.random.Generator, shape: tuple[int, ...], *, is_complex: bool
) -> Array:
    """Draw white noise of variance 1. Signs cost far less than Gaussian entries."""
    signs = 2.0 * rng.integers(2, size=(1 + is_complex, *shape), dtype=bool) - 1
    return (signs[0] + 1j * signs[1]) / 2**0.5 if is_complex else signs[0]

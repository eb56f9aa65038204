"""Balance exact families whose rows and columns differ widely in size.

The only error in exact data is rounding, which is relative to each entry. A
diagonal similarity by powers of two adds none, and can lower ``κ(V)`` a lot.
Noisy data are left alone, because scaling would make their noise uneven.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import matrix_balance

from jtri_manopt._base.linalg import Array
from jtri_manopt._triangular.family import Family
from jtri_manopt.solve._runner import Attempt

# A narrower spread of the scaling is not worth a second solve.
_WORTHWHILE_SPREAD = 16


def balanced(
    attempt: Attempt, triangularize: Callable[[Family], Attempt]
) -> tuple[Attempt, Array]:
    """Return an attempt on ``D⁻¹ M_n D`` and ``D``, (d,); ``D = I`` if none helps."""
    problem = attempt.family
    sizes = np.linalg.norm(problem.stack, axis=1)
    _, (scaling, _) = matrix_balance(sizes, permute=False, separate=True)
    if scaling.max() >= _WORTHWHILE_SPREAD * scaling.min():
        matrices = problem.matrices * (scaling / scaling[:, None])
        second = triangularize(Family(matrices, problem.weights))
        # Otherwise the small entries held rounding errors of the large ones' size.
        if second.is_exact:
            return second, scaling
    return attempt, np.ones(len(scaling))

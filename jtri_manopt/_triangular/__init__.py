"""The numerical core: the scaled family, its noise, starts and linearizations.

Other folders use the names below, and the modules `averaging`, `stacks` and `verdicts`.
"""

from jtri_manopt._triangular.balancing import (
    EVEN,
    equilibration,
    full_balance,
    lapack_balance,
    pencil_balance,
)
from jtri_manopt._triangular.deflation import leading_flag
from jtri_manopt._triangular.eigenvectors import (
    RESOLVED,
    Eigenbasis,
    eigenvalue_conditions,
    invert_upper,
    shifted_svd,
    triangular_conditions,
    triangular_eigenvectors,
)
from jtri_manopt._triangular.family import Family, Scaling
from jtri_manopt._triangular.jacobi import Jacobi
from jtri_manopt._triangular.noise import (
    EXACT,
    FALSE_ALARM,
    LARGE,
    ROUNDING,
    fair_mixtures,
    relative_rounding,
)
from jtri_manopt._triangular.scaling import (
    LEAST_SHARE,
    equalize,
    least_unrelated_level,
    scale,
)
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt._triangular.starts import (
    chosen_start,
    crowding,
    default_start,
    pencil_start,
    scaled_start,
)

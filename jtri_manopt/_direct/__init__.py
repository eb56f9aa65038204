"""The direct method: LAPACK's Schur form or QZ, for input that needs no fit.

That is input which is exact, or whose noise is relative to each entry.
Start reading at `method`.
"""

from jtri_manopt._direct.commutators import SINGULAR
from jtri_manopt._direct.diagnosis import Diagnosis, diagnose_family, diagnose_pencil
from jtri_manopt._direct.form import homogeneous
from jtri_manopt._direct.method import solve_directly, solve_repeats
from jtri_manopt._direct.slices import (
    DEVIATES,
    OVERSTATED,
    Slices,
    are_hermitian,
    entry_errors,
    slices_of,
)
from jtri_manopt._direct.solution import DirectSolution, mended_left_vectors
from jtri_manopt._direct.spectrum import find_spectrum

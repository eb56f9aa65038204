"""All our calls of SciPy's LAPACK, which run on one thread: see `threads`.

NumPy's BLAS does the large products, so it is the one that keeps its threads.
"""

from collections.abc import Callable
from typing import Any

import scipy.linalg
from numpy.typing import NDArray

from jtri_manopt._base.threads import on_one_thread

# OpenBLAS was seen to start no threads for a factorization, or a right side, with fewer
# entries. Holding the pool would take longer than such a call.
_THREADED_ENTRIES = 512

eig = on_one_thread(scipy.linalg.eig)
schur = on_one_thread(scipy.linalg.schur)
solve_triangular = on_one_thread(scipy.linalg.solve_triangular)


def routine(name: str, *arrays: NDArray[Any]) -> Callable[..., Any]:
    """Return LAPACK's routine, such as "potrs", for the type of these arrays.

    The size of the last one decides whether the call is worth holding the pool for.
    """
    function = scipy.linalg.get_lapack_funcs(name, arrays)
    return function if arrays[-1].size < _THREADED_ENTRIES else on_one_thread(function)

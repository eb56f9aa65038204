"""The one door to SciPy's LAPACK, behind which it runs on one thread.

NumPy's and SciPy's wheels each bring an OpenBLAS whose idle threads spin for a while.
Calls that alternate between the two then fight for the cores. NumPy's does the large
products, so it keeps its threads. Where both share one BLAS, nothing is changed.
"""

import os
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy
import scipy.linalg
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

# OpenBLAS was seen to start no threads for a factorization, or a right side, with fewer
# entries. Holding the pool would take longer than such a call.
_THREADED_ENTRIES = 512


def _bundled_pools(*packages: ModuleType) -> ThreadpoolController:
    """Return any BLAS in these wheels, such as in scipy.libs or in scipy/.dylibs."""
    folders = [os.path.realpath(package.__path__[0]) for package in packages]
    prefixes = tuple(f + end + os.sep for f in folders for end in (".libs", ""))
    controller = ThreadpoolController()
    paths = [pool.filepath for pool in controller.lib_controllers]
    return controller.select(filepath=[p for p in paths if p.startswith(prefixes)])


SCIPY_POOL, BOTH_POOLS = _bundled_pools(scipy), _bundled_pools(scipy, numpy)
_HOLDER = threading.Lock()


def on_one_thread(
    function: Callable[..., Any], pools: ThreadpoolController = SCIPY_POOL
) -> Callable[..., Any]:
    """Return the function, with these pools held to one thread while it runs."""

    def held(*arguments: Any, **options: Any) -> Any:
        is_threaded = any(pool.num_threads > 1 for pool in pools.lib_controllers)
        # Only the thread that has set a limit can lift it, so there is one holder at a
        # time. The others do not wait.
        if not (is_threaded and _HOLDER.acquire(blocking=False)):
            return function(*arguments, **options)
        found = [(pool, pool.num_threads) for pool in pools.lib_controllers]
        try:
            with pools.limit(limits=1):
                return function(*arguments, **options)
        except KeyboardInterrupt:  # It may have come while the limit was set or lifted.
            for pool, count in found:
                if pool.num_threads != count:
                    pool.set_num_threads(count)
            raise
        finally:
            _HOLDER.release()

    return held


eig = on_one_thread(scipy.linalg.eig)
schur = on_one_thread(scipy.linalg.schur)
solve_triangular = on_one_thread(scipy.linalg.solve_triangular)


def routine(name: str, *arrays: NDArray[Any]) -> Callable[..., Any]:
    """Return LAPACK's routine, such as "potrs"; the last array tells the work."""
    function = scipy.linalg.get_lapack_funcs(name, arrays)
    return function if arrays[-1].size < _THREADED_ENTRIES else on_one_thread(function)

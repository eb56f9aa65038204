"""Hold the BLAS that a wheel has brought to one thread, for the time of a call.

NumPy's and SciPy's wheels each bring an OpenBLAS whose idle threads spin for a while.
Calls that alternate between the two then fight for the cores. A BLAS that no wheel has
brought, as where both share one, is left alone.
"""

import os
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy
import scipy.linalg
from threadpoolctl import ThreadpoolController

# This lists the libraries loaded so far. Importing scipy.linalg has loaded SciPy's.
_LOADED = ThreadpoolController()
_HOLDER = threading.Lock()


def _bundled_pools(*packages: ModuleType) -> ThreadpoolController:
    """Return any BLAS in these wheels, such as in scipy.libs or in scipy/.dylibs."""
    folders = [os.path.realpath(package.__path__[0]) for package in packages]
    prefixes = tuple(f + end + os.sep for f in folders for end in (".libs", ""))
    paths = [pool.filepath for pool in _LOADED.lib_controllers]
    return _LOADED.select(filepath=[p for p in paths if p.startswith(prefixes)])


SCIPY_POOL, BOTH_POOLS = _bundled_pools(scipy), _bundled_pools(scipy, numpy)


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

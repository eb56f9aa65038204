"""The one door to SciPy's LAPACK, behind which it runs on one thread.

NumPy's and SciPy's wheels each bring an OpenBLAS whose idle threads spin for a while.
Calls that alternate between the two then fight for the cores. NumPy's does the large
products, so it keeps its threads. Where both share one BLAS, nothing is changed.
"""

import os
import threading
from collections.abc import Callable
from contextlib import ContextDecorator
from typing import Any

import scipy.linalg
from numpy.typing import NDArray
from threadpoolctl import LibController, ThreadpoolController


def _bundled_pools() -> list[LibController]:
    """Return the BLAS in SciPy's wheel: in scipy.libs, or in scipy/.dylibs."""
    folder = os.path.realpath(os.path.dirname(scipy.__file__))
    prefixes = folder + ".libs" + os.sep, folder + os.sep
    pools = ThreadpoolController().lib_controllers
    return [pool for pool in pools if pool.filepath.startswith(prefixes)]


class _OneThread(ContextDecorator):
    """Holds the pools at one thread from the first entry to the last exit."""

    def __init__(self, pools: list[LibController]) -> None:
        self._pools, self._lock, self._users = pools, threading.Lock(), 0
        self._found: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._found = [(pool, pool.num_threads) for pool in self._pools]
                for pool in self._pools:
                    pool.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()

    def after_fork(self) -> None:
        """Let go for the threads that a child process has not inherited."""
        if self._users:
            self._restore()
        self._lock, self._users = threading.Lock(), 0

    def _restore(self) -> None:
        for pool, count in self._found:
            pool.set_num_threads(count)


on_one_thread = _OneThread(_bundled_pools())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=on_one_thread.after_fork)

eig = on_one_thread(scipy.linalg.eig)
schur = on_one_thread(scipy.linalg.schur)
solve_triangular = on_one_thread(scipy.linalg.solve_triangular)


def routine(name: str, *arrays: NDArray[Any]) -> Callable[..., Any]:
    """Return LAPACK's routine for the type of these arrays, such as "potrf"."""
    function = scipy.linalg.get_lapack_funcs(name, arrays)

    def call(*arguments: Any, **options: Any) -> Any:
        with on_one_thread:
            return function(*arguments, **options)

    return call

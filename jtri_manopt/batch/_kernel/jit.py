"""The kernel's two decorators, and the key of Numba's cache."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from importlib import resources
from typing import Any

import numba
from numba.core.caching import FunctionCache

from jtri_manopt._base.linalg import EPS

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def _digest() -> str:
    """Hash all that is compiled in: this folder's sources, and the constant EPS."""
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    sources = [file.read_bytes() for file in files if file.name.endswith(".py")]
    return hashlib.sha256(repr((sources, EPS)).encode()).hexdigest()[:12]


_DIGEST = _digest()

inlined: Any = numba.njit(inline="always", **_OPTIONS)


class _OptionalCache(FunctionCache):
    """Numba's cache, for which a full disk only means compiling again next time."""

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile at the first call, and keep the code on disk if that is possible."""
    # Numba watches only the function's own file, but names the cache by this.
    function.__qualname__ += f"_{_DIGEST}"
    dispatcher: Any = numba.njit(function, nogil=True, **_OPTIONS)
    with suppress(RuntimeError):  # No folder for the cache is writable.
        dispatcher._cache = _OptionalCache(function)  # noqa: SLF001 (as cache=True does)
    return dispatcher

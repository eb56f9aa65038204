"""Refuse at once, from shapes alone, what cannot fit in memory."""

import math
import os
from contextlib import suppress
from pathlib import Path

# Asking the system takes longer than a small solve.
_ALWAYS_FITS = 2**26
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# The least peaks in benchmarks.speed, in copies of the input: for a triangularization,
# a fit of the eigenvalues, exact input and a noisy pencil. Then more single matrices.
SCHUR_COPIES, FIT_COPIES, EXACT_COPIES, PENCIL_COPIES = 4, 9, 13, 19
_WORK_MATRICES = 20


def check_family_fits(
    shape: tuple[int, ...], is_complex: bool = False, copies: int = SCHUR_COPIES
) -> None:
    """Raise MemoryError unless matrices of this shape, (..., d, d), can be solved."""
    count, entries = math.prod(shape[:-2]), math.prod(shape[-2:])
    needed = (copies * count + _WORK_MATRICES) * entries * (16 if is_complex else 8)
    size = " x ".join(map(str, shape[-2:]))
    check_fits(needed, f"solving {count} dense matrices of size {size}")


def check_fits(needed: float, task: str) -> None:
    """Raise MemoryError if a task needs more bytes than this process can get."""
    if needed > _ALWAYS_FITS and needed > (limit := _limit()):
        raise MemoryError(
            f"{task} needs at least {needed / 1e9:,.2f} GB of memory, and "
            f"{limit / 1e9:,.2f} GB are to be had"
        )


def _limit() -> float:
    """Return the least of the limits that this system tells of."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits[-1] += _kernel_figure("/proc/meminfo", "SwapTotal:")
    for path in _cgroup_files():
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    with suppress(ImportError):
        import resource

        for kind, used in [
            (resource.RLIMIT_AS, "VmSize:"),
            (resource.RLIMIT_DATA, "VmData:"),
        ]:
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(cap - _kernel_figure("/proc/self/status", used), 0))
    return min(limits)


def _cgroup_files() -> list[Path]:
    """Return where the limits of this process's cgroup and its ancestors may stand."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += _OWN_CGROUPS.read_text().splitlines()
    files = []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # Version 2 has one tree for all controllers.
                files.append(_CGROUPS / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(_CGROUPS / controllers / folder / "memory.limit_in_bytes")
    return files


def _kernel_figure(path: str, label: str) -> int:
    """Return a size in bytes that Linux lists in kB, or 0 on another system."""
    with suppress(ValueError, OSError):
        words = Path(path).read_text().split()
        return 1024 * int(words[words.index(label) + 1])
    return 0

"""The kernel's cache and threads, each in a new process."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jtri_manopt as jt

PACKAGE = Path(jt.__file__).parent
KERNEL = Path("batch", "_kernel")
PROBE = """
from jtri_manopt._base.linalg import EPS
from jtri_manopt.batch._kernel.jit import compiled
from jtri_manopt.batch._kernel.lanes import LANES

@compiled
def probe():
    return LANES + EPS
"""
CALL = """
from jtri_manopt.batch._kernel.probe import probe
print(probe(), len(probe.stats.cache_hits))
"""


def run(code, folder, **variables):
    kept = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    return subprocess.check_output(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=kept | {"PYTHONPATH": str(folder)} | variables,
        text=True,
        timeout=600,
    ).split()


@pytest.fixture
def package(tmp_path):
    """The kernel with one tiny function more, and without the slow imports."""
    copy = tmp_path / "jtri_manopt"
    shutil.copytree(PACKAGE / KERNEL, copy / KERNEL, ignore=lambda *_: ["__pycache__"])
    (copy / "_base").mkdir()
    (copy / "__init__.py").touch()
    (copy / "_base" / "linalg.py").write_text("Array, EPS = object, 0.5")
    (copy / KERNEL / "probe.py").write_text(PROBE)
    return copy


def test_a_change_in_another_file_renews_the_cache(package):
    assert run(CALL, package.parent) == ["64.5", "0"]
    assert run(CALL, package.parent) == ["64.5", "1"]
    lanes = package / KERNEL / "lanes.py"
    lanes.write_bytes(lanes.read_bytes().replace(b"LANES = 64", b"LANES = 32"))
    assert run(CALL, package.parent) == ["32.5", "0"]
    (package / "_base" / "linalg.py").write_text("Array, EPS = object, 0.25")
    assert run(CALL, package.parent) == ["32.25", "0"]


def test_the_kernel_imports_no_value_that_the_cache_key_misses():
    outside = {
        alias.name
        for path in (PACKAGE / KERNEL).glob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.ImportFrom)
        and node.module.startswith("jtri_manopt")
        and "_kernel" not in node.module
        for alias in node.names
    }
    assert outside == {"Array", "EPS"}


def test_it_compiles_with_nowhere_to_keep_a_cache(package):
    # A file in each folder's place stops root too, which permissions do not.
    blocked = package / KERNEL / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(blocked))
    assert run(CALL, package.parent, **homes) == ["64.5", "0"]


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
def test_it_runs_on_a_full_disk(package):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))"
    assert run(full + CALL, package.parent) == ["64.5", "0"]
    assert run(CALL, package.parent) == ["64.5", "0"]


def test_threads_follow_numba_and_the_start_method_stays_open():
    code = """
import multiprocessing, numba, numpy
from jtri_manopt.batch import _calls, _driver
from jtri_manopt.batch._kernel import lanes

lanes.multiply(*numpy.ones((3, 1, 1, lanes.LANES)))
print(_driver._kernel(_calls._EIG, 2, 3)[1])
print(multiprocessing.get_start_method(allow_none=True))
numba.set_num_threads(2)
print(_driver._kernel(_calls._EIG, 2, 3)[1])
"""
    assert run(code, PACKAGE.parent, NUMBA_NUM_THREADS="3") == ["3", "None", "2"]

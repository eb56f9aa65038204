"""Memory, progress and signals."""

import gzip
import os
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
import scipy.sparse

import jtri_manopt as jt
from benchmarks.common import peak_memory
from jtri_manopt.__main__ import main
from jtri_manopt._base import memory
from jtri_manopt._cli import command

# The cap is set after the imports, whose size depends on the machine.
CAPPED = """
import resource, sys
from jtri_manopt.__main__ import main
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.RLIM_INFINITY))
sys.exit(main())
"""
ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def capped(*arguments):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    words = [sys.executable, "-c", CAPPED, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, env=environment)


def archive_with_a_header_alone(path, shape, **arrays):
    np.savez(path, **arrays)
    with zipfile.ZipFile(path, "a") as archive, archive.open("big.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)


@ON_LINUX
@pytest.mark.slow
def test_too_large_a_file_is_refused_from_its_header(tmp_path):
    archive_with_a_header_alone(tmp_path / "a.npz", (30, 1000, 1000))
    (tmp_path / "a.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n50000 50000 1\n1 1 1\n"
    )
    for name, size in [("a.npz", "1.12 GB"), ("a.mtx", "480.00 GB")]:
        run = capped(tmp_path / name)
        assert (run.returncode, run.stderr.count("\n")) == (1, 1)
        assert f"needs at least {size} of memory" in run.stderr


@pytest.mark.parametrize(
    ("name", "head", "cause"),
    [
        ("a.mtx.gz", "%%MatrixMarket matrix array real general\n8000 8000\n", "8000 x"),
        ("a.mtx.gz", "%%MatrixMarket matrix array real general\n2 2\n", "reading"),
        ("a.csv.gz", "", "reading"),
    ],
)
def test_packed_text_is_refused_unread(
    name, head, cause, tmp_path, monkeypatch, capsys
):
    (tmp_path / name).write_bytes(gzip.compress(head.encode() + b"0\n" * 2**24, 1))
    monkeypatch.setattr(memory, "_limit", lambda: 1e9)
    assert peak_memory(lambda: main([str(tmp_path / name)])) < 2**25
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/a/b", "a/b/memory.max"),
        ("0::/a/b", "a/memory.max"),
        ("0::/a/b", "memory.max"),
        ("4:memory:/a/b", "memory/a/memory.limit_in_bytes"),
        ("4:memory:/docker/1f", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limits_of_cgroups(line, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"3:cpu:/x\n{line}\n")
    for name, text in [("a/b/memory.max", "max"), (file, "12345")]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory._limit() == 12345


def test_large_problems_of_a_batch_are_copied_one_at_a_time():
    stacks = np.broadcast_to(np.full((40, 100, 100), np.nan), (32, 40, 100, 100))
    with pytest.warns(RuntimeWarning):
        assert peak_memory(lambda: jt.batch.joint_schur(stacks)) < stacks.nbytes / 2


@ON_LINUX
def test_variables_that_are_not_needed_stay_unread(tmp_path):
    matrices = jt.GroundTruth.random(4, 3).matrices
    archive_with_a_header_alone(tmp_path / "a.npz", (10**5, 10**4), M=matrices)
    assert capped(tmp_path / "a.npz").returncode == 0


@pytest.mark.parametrize(
    "call", [jt.joint_schur, jt.joint_eig, jt.JointTriangularization]
)
def test_the_library_refuses_before_it_makes_anything_dense(call):
    huge = scipy.sparse.identity(500_000, format="csr")
    for matrices in ([huge, huge], huge, np.broadcast_to(0.0, (10**6, 1000, 1000))):
        with pytest.raises(MemoryError, match=r"needs at least [\d,.]+ GB"):
            call(matrices)


def test_tensors_and_batches_are_refused_too():
    with pytest.raises(MemoryError, match="needs at least"):
        jt.cp(np.broadcast_to(0.0, (10**5,) * 3), 2)
    with pytest.raises(MemoryError, match="needs at least"):
        jt.batch.joint_schur(np.broadcast_to(0.0, (10**13, 2, 3, 3)))


def test_running_out_of_memory_is_not_called_damage(tmp_path, monkeypatch, capsys):
    def exhausted(*arguments, **options):
        raise MemoryError

    np.save(tmp_path / "a.npy", np.eye(2))
    monkeypatch.setattr(np, "load", exhausted)
    assert main([str(tmp_path / "a.npy")]) == 1
    assert "out of memory" in capsys.readouterr().err


def test_a_long_solve_shows_progress_and_can_be_interrupted(monkeypatch, capsys):
    def interrupted(matrices, callback, **options):
        callback(jt.Iteration(7, None, 0.5, 1.0))
        time.sleep(0.3)
        raise KeyboardInterrupt

    monkeypatch.setattr(command, "joint_schur", interrupted)
    monkeypatch.setattr(command, "_PROGRESS_SECONDS", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main([]) == 130
    shown = capsys.readouterr().err
    assert "iteration 7" in shown
    assert shown.endswith("\rjtri_manopt: interrupted\n")


def test_a_closed_pipe_leaves_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    words = [sys.executable, "-m", "jtri_manopt"]
    run = subprocess.run(words, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (run.returncode, run.stderr) == (141, b"")


@pytest.mark.parametrize("sigma", [0, 1e-3])
@pytest.mark.parametrize(
    "function",
    [jt.joint_schur, jt.joint_eig, lambda m: jt.joint_eig(m[1:], b=m[0])],
    ids=["schur", "eig", "pencil"],
)
def test_the_guard_is_near_the_true_peak(function, sigma, monkeypatch):
    matrices = jt.GroundTruth.random(30, 100, sigma=sigma).matrices
    peak = peak_memory(lambda: function(matrices))
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "_limit", lambda: 1.1 * peak)
    assert function(matrices).converged
    monkeypatch.setattr(memory, "_limit", lambda: 0.7 * peak)
    with pytest.raises(MemoryError, match="100 dense matrices"):
        function(matrices)

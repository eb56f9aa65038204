"""SciPy's own BLAS runs on one thread in our calls, and is left as it was found."""

import multiprocessing
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy
from threadpoolctl import threadpool_info, threadpool_limits

import jtri_manopt as jt
from jtri_manopt._base import scipy_lapack


def counts(package):
    """Return the threads of the BLAS that this package's wheel brings."""
    pools = threadpool_info()
    return [p["num_threads"] for p in pools if f"{package}.libs" in p["filepath"]]


@pytest.fixture
def three_threads():
    if not counts("scipy"):
        pytest.skip("this SciPy brings no BLAS of its own")
    with threadpool_limits(3):
        yield


def test_only_scipys_pool_is_held_and_an_error_frees_it(three_threads):
    with scipy_lapack.on_one_thread:
        assert (counts("scipy"), counts("numpy")) == ([1], [3])
    with pytest.raises(ValueError, match="square"):
        scipy_lapack.schur(np.ones((2, 3)))
    assert counts("scipy") == [3]


def test_callbacks_see_the_users_own_settings(three_threads):
    seen = []
    matrices = jt.GroundTruth.random(20, 3).matrices
    jt.joint_schur(matrices, callback=lambda _: seen.extend(counts("scipy")))
    assert set(seen) == {3}


def test_calls_from_several_threads_leave_the_settings(three_threads):
    families = [jt.GroundTruth.random(20, 3, rng=k).matrices for k in range(16)]
    with ThreadPoolExecutor(4) as pool:
        assert all(result.converged for result in pool.map(jt.joint_eig, families))
    assert counts("scipy") == [3]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_is_not_held_by_its_parents_other_threads(three_threads):
    is_inside, may_leave = threading.Event(), threading.Event()

    @scipy_lapack.on_one_thread
    def hold():
        is_inside.set()
        may_leave.wait()

    (thread := threading.Thread(target=hold)).start()
    is_inside.wait()
    try:
        assert counts("scipy") == [1]
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply(counts, ["scipy"]) == [3]
    finally:
        may_leave.set()
        thread.join()


def test_a_blas_outside_scipys_wheel_is_left_alone(monkeypatch, tmp_path):
    monkeypatch.setattr(scipy, "__file__", str(tmp_path / "scipy" / "__init__.py"))
    assert scipy_lapack._bundled_pools() == []


def test_no_module_goes_round_the_door():
    pattern = r"from scipy\.linalg|scipy\.linalg\.(?!block_diag|rsf2csf)\w+\("
    sources = Path(jt.__file__).parent.rglob("*.py")
    found = [p.name for p in sources if re.search(pattern, p.read_text("utf-8"))]
    assert found == ["scipy_lapack.py"]

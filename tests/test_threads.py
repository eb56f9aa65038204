"""SciPy's own BLAS runs on one thread in our calls, and is left as it was found."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy
from threadpoolctl import threadpool_info, threadpool_limits

import jtri_manopt as jt
from jtri_manopt._base import scipy_lapack, threads
from jtri_manopt.tensor._cp import refine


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
    held = threads.on_one_thread(counts)
    assert (held("scipy"), held("numpy")) == ([1], [3])
    with pytest.raises(ValueError, match="square"):
        scipy_lapack.schur(np.ones((2, 3)))
    assert counts("scipy") == [3]


def test_an_interrupt_while_the_limit_is_set_leaves_the_pool(
    three_threads, monkeypatch
):
    def interrupted(limits):
        threads.SCIPY_POOL.lib_controllers[0].set_num_threads(limits)
        raise KeyboardInterrupt

    monkeypatch.setattr(threads.SCIPY_POOL, "limit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        scipy_lapack.schur(np.eye(2))
    assert counts("scipy") == [3]


def test_cp_holds_both_pools_in_its_steps_only(three_threads, monkeypatch):
    seen, descend = set(), refine.descend

    def watched(*arguments):
        seen.update(counts("numpy") + counts("scipy"))
        return descend(*arguments)

    monkeypatch.setattr(refine, "descend", watched)
    jt.cp(np.ones((3, 3, 3)), 1)
    assert (seen, counts("numpy"), counts("scipy")) == ({1}, [3], [3])


def test_callbacks_see_the_users_own_settings(three_threads):
    seen = []
    matrices = jt.GroundTruth.random(20, 3).matrices
    jt.joint_schur(matrices, callback=lambda _: seen.extend(counts("scipy")))
    assert set(seen) == {3}


@pytest.mark.slow
def test_calls_from_several_threads_leave_the_settings_and_who_may_change_them():
    before = counts("scipy")
    families = [jt.GroundTruth.random(30, 3, rng=k).matrices for k in range(16)]
    with ThreadPoolExecutor(4) as pool:
        assert all(result.converged for result in pool.map(jt.joint_eig, families))
        assert counts("scipy") == before
        with threadpool_limits(3):
            assert counts("scipy") == [3] * len(before)


def test_calls_that_overlap_may_end_in_either_order():
    before, events = counts("scipy"), [threading.Event() for _ in range(4)]
    wait = threads.on_one_thread(lambda k: (events[k].set(), events[k + 2].wait()))
    with ThreadPoolExecutor(2) as pool:
        calls = []
        for k in range(2):
            calls.append(pool.submit(wait, k))
            events[k].wait()
        during = counts("scipy")
        for k in range(2):
            events[k + 2].set()
            calls[k].result()
    assert (during, counts("scipy")) == ([1] * len(before), before)


def test_a_blas_outside_scipys_wheel_is_left_alone(monkeypatch, tmp_path):
    monkeypatch.setattr(scipy, "__path__", [str(tmp_path / "scipy")])
    assert threads._bundled_pools(scipy).lib_controllers == []


def test_no_module_goes_round_the_door():
    pattern = r"\nfrom scipy\.linalg|scipy\.linalg\.(?!block_diag|rsf2csf)\w+\("
    sources = Path(jt.__file__).parent.rglob("*.py")
    found = [p.name for p in sources if re.search(pattern, p.read_text("utf-8"))]
    assert found == ["scipy_lapack.py"]

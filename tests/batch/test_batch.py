import sys
import tracemalloc
from unittest.mock import Mock

import families
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import eigenvalue_error, orthogonality_defect

import jtri_manopt as jt
from benchmarks import kinds
from benchmarks.batches import planted
from benchmarks.common import matching

CALLS = pytest.mark.parametrize("call", [jt.batch.joint_schur, jt.batch.joint_eig])
SHAPES = st.tuples(st.integers(1, 7), st.integers(1, 5))


@given(SHAPES, st.sampled_from([0, 1e-3]), st.booleans(), st.integers(0, 999))
def test_each_point_is_the_general_solvers_minimum(shape, sigma, is_complex, seed):
    stacks, _ = planted(4, *shape, sigma, is_complex, seed)
    many = jt.batch.joint_schur(stacks)
    assert many.converged.all()
    for k, matrices in enumerate(stacks):
        point = many.point[k]
        one = jt.joint_schur(matrices, initial_point=point)
        assert orthogonality_defect(point) < 1e-14
        assert jt.cost(point, matrices) <= one.cost * (1 + 1e-6) + 1e-27
        assert_allclose(many.eigenvalues[k], one.eigenvalues, atol=1e-6)
        assert many.relative_residual[k] == pytest.approx(one.relative_residual, 1e-6)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("size", "count"), [(3, 3), (4, 2), (6, 5)])
def test_fit_and_errors_are_the_general_solvers(size, count, dtype, symmetric):
    options = {"dtype": dtype, "symmetric": symmetric}
    stacks = [
        jt.GroundTruth.random(size, count, 10, rng=seed, **options).matrices
        for seed in range(10)
    ]
    many = jt.batch.joint_eig(stacks)
    assert many.compiled.sum() >= 8
    for k in np.flatnonzero(many.compiled):
        one = jt.joint_eig(stacks[k], weights=np.ones(count))
        order = matching(one.eigenvalues, many.eigenvalues[k])
        assert_allclose(many.eigenvalues[k], one.eigenvalues[:, order], atol=2e-5)
        assert_allclose(many.eigenvectors[k], one.eigenvectors[:, order], atol=1e-3)
        assert_allclose(many.standard_errors[k], one.standard_errors[:, order], 0.1)


@pytest.mark.parametrize("kind", kinds.EXACT + kinds.NOISY, ids=lambda k: k.__name__)
def test_families_from_the_field_are_as_right_as_one_by_one(kind):
    for seed in range(4):
        matrices, expected = kind(np.random.default_rng(seed))
        if matrices.shape[1] <= 12:
            found = jt.batch.joint_eig(matrices[None]).eigenvalues[0]
            usual = eigenvalue_error(
                jt.joint_eig(matrices).eigenvalues, expected, "matrix"
            )
            assert eigenvalue_error(found, expected, "matrix") <= 5 * usual + 1e-12


def test_hard_cases_among_plain_ones():
    cases = [
        families.repeated([1, 1, 1, 1], 3, 1e-5, 0),
        families.conjugate_pairs(1, 2, 3, 1e-5, 0),
        families.repeated([2, 1, 1], 3, 1e-5, 0),
        families.defective([2, 1, 1], 3, 0, 0),
        families.triangularizable(4, 3, 1e-5, 0),
    ]
    stacks = np.array([matrices for matrices, _ in cases])
    eig, schur = jt.batch.joint_eig(stacks), jt.batch.joint_schur(stacks)
    assert eig.compiled.tolist() == [True, True, False, False, False]
    assert eig.has_eigenbasis.tolist() == [True, True, True, False, False]
    assert not schur.point[0].imag.any()
    for k, (_, expected) in enumerate(cases):
        assert eigenvalue_error(eig.eigenvalues[k], expected) < 1e-4
        assert eigenvalue_error(schur.eigenvalues[k], expected) < 1e-4


def test_the_wrong_order_of_a_noncommuting_family_does_not_pass():
    cases = [families.triangularizable(3, 2, 1e-6, seed) for seed in range(60)]
    many = jt.batch.joint_schur([matrices for matrices, _ in cases])
    assert many.relative_residual.max() < 1e-5


def test_uneven_noise_goes_to_the_general_solver():
    stacks = [kinds.uneven_noise(np.random.default_rng(seed))[0] for seed in range(5)]
    assert not jt.batch.joint_eig(stacks).compiled.any()


@CALLS
def test_an_answer_depends_on_neither_neighbours_nor_threads(call):
    stacks, _ = planted(9000, 3, 3, sigma=3e-3)
    order, threads = np.random.default_rng(0).permutation(9000), numba.get_num_threads()
    together = call(stacks)
    try:
        numba.set_num_threads(1)
        shuffled = call(stacks[order])
    finally:
        numba.set_num_threads(threads)
    assert together.compiled.mean() > 0.99
    assert_array_equal(shuffled.eigenvalues, together.eigenvalues[order])
    assert_array_equal(call(stacks[17]).eigenvalues, together.eigenvalues[17])


@CALLS
def test_bad_problems_are_marked_with_one_warning(call, capsys):
    clean = planted(6, 3, 2)[0].reshape(2, 3, 2, 3, 3)
    stacks = np.ma.array(clean.copy())
    stacks[0, 1, 0, 0, 0], stacks[1, 2, 1, 1, 1] = np.nan, np.ma.masked
    with pytest.warns(jt.ConvergenceWarning, match=r"2 of 6.*\(0, 1\).*NaN") as caught:
        many = call(stacks, progress=True)
    assert (len(caught), [*many.failures]) == (1, [(0, 1), (1, 2)])
    assert np.isnan(many.eigenvalues[~many.converged]).all()
    good = many.converged
    assert_array_equal(many.eigenvalues[good], call(clean).eigenvalues[good])
    assert "6/6" in capsys.readouterr().err
    assert "4 of 6" in repr(many)


@CALLS
def test_without_the_kernel_the_general_solver_does_all(call, monkeypatch):
    with pytest.warns(RuntimeWarning, match="processes"):
        assert call(planted(2, 17, 2)[0]).converged.all()
    stacks, expected = planted(3, 3, 3)
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.warns(RuntimeWarning, match="pip install numba") as caught:
        many = call(stacks)
    assert (len(caught), many.compiled.any()) == (1, False)
    assert max(map(eigenvalue_error, many.eigenvalues, expected)) < 0.01


@CALLS
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_type_and_layout_do_not_matter(call, scale):
    stacks, _ = planted(5, 4, 3)
    plain = call(stacks).eigenvalues
    assert_allclose(call(np.asfortranarray(scale * stacks)).eigenvalues / scale, plain)
    assert_allclose(call(stacks.astype(np.float32)).eigenvalues, plain, atol=1e-5)
    assert call(stacks[:0]).eigenvalues.shape == (0, 3, 4)
    assert call(stacks, output="complex").eigenvalues.dtype == complex
    assert_array_equal(call(stacks + 0j, output="real").eigenvalues, plain)


def test_working_memory_does_not_grow_with_the_batch():
    def beyond_the_output(total):
        stacks = np.broadcast_to(planted(1, 3, 3)[0], (total, 3, 3, 3))
        tracemalloc.start()
        many = jt.batch.joint_schur(stacks)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert many.converged.all()
        return peak - held

    beyond_the_output(1)
    assert beyond_the_output(400_000) < 2 * beyond_the_output(40_000) + 1e7


def test_shapes_are_checked_and_single_calls_point_here():
    with pytest.raises(ValueError, match=r"\(\.\.\., N, d, d\)"):
        jt.batch.joint_schur(np.ones((4, 2, 3, 2)))
    for call in (jt.joint_schur, jt.joint_eig):
        with pytest.raises(ValueError, match=r"jtri_manopt\.batch"):
            call(np.ones((4, 2, 3, 3)))


def test_mapped_over_a_dask_array_on_a_local_cluster(monkeypatch):
    import dask.array
    from dask.distributed import Client

    stacks, _ = planted(300, 3, 2)
    lazy = dask.array.from_array(stacks, chunks=(100, -1, -1, -1))
    # Dask's default between threads, inproc://, looks up the machine's outward address.
    local = {"protocol": "tcp://", "host": "127.0.0.1"}
    lookup = Mock(return_value="127.0.0.1")
    monkeypatch.setattr("distributed.utils._get_ip", lookup)
    with Client(
        processes=False, dashboard_address=None, n_workers=2, **local
    ) as client:
        assert client.scheduler.address.startswith("tcp://127.0.0.1:")
        found = lazy.map_blocks(
            lambda block: jt.batch.joint_eig(block).eigenvalues.astype(complex),
            drop_axis=3,
            dtype=complex,
        ).compute()
    assert {call.args[0] for call in lookup.call_args_list} <= {"127.0.0.1"}
    assert_array_equal(found, jt.batch.joint_eig(stacks).eigenvalues)


def test_pairs_of_very_different_sizes_stay_in_the_kernel():
    stacks = planted(50, 3, 2, 1e-5)[0] * np.c_[[1, 1e-6]][..., None]
    many = jt.batch.joint_eig(stacks)
    assert many.compiled.mean() > 0.9
    for matrices, values, errors in zip(
        stacks[:10], many.eigenvalues, many.standard_errors, strict=False
    ):
        single = jt.joint_eig(matrices, order=values)
        assert (abs(values - single.eigenvalues) < errors).all()
        # The two may round the ratio of the sizes to different powers of two.
        assert (abs(np.log2(errors / single.standard_errors)) < 1).all()

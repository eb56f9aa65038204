"""Each of these inputs loses its answer without the route that the test names."""

import families
import numpy as np
import pytest
import scipy.linalg
from oracles import eigenvalue_error

import jtri_manopt as jt
from benchmarks import hard_inputs, kinds


@pytest.mark.parametrize("seed", range(3))
def test_a_pencil_with_a_repeat_and_little_noise_is_not_divided(seed):
    rng = np.random.default_rng(seed)
    matrices, values = families.repeated([3, 2, 1], 2, 0, seed)
    b = kinds.basis(rng, 6, 3)
    slices = np.array([*(b @ matrices), b]) + 1e-9 * rng.normal(size=(3, 6, 6))
    result = jt.joint_eig(slices[:-1], b=slices[-1])
    assert result.method == "Rayleigh quotients, averaged over each repeat"
    assert sorted(each.multiplicity for each in result.clusters) == [1, 2, 3]
    assert eigenvalue_error(result.eigenvalues, values) < 3e-8


@pytest.mark.parametrize("seed", range(3))
def test_a_block_that_does_not_commute_is_fitted_on_its_own_scale(seed):
    large, large_values = families.triangularizable(4, 3, 0, seed)
    small, small_values = families.triangularizable(3, 3, 0, seed + 10)
    pairs = zip(1e12 * large, small, strict=True)
    result = jt.joint_eig([scipy.linalg.block_diag(*pair) for pair in pairs])
    expected = np.hstack([1e12 * large_values, small_values])
    assert eigenvalue_error(result.eigenvalues, expected, "own") < 1e-11
    assert "do not commute" in result.reason


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_fit_takes_no_steps_on_the_cost_as_given(seed):
    # Steps would fit the rounding of the huge matrix, whose eigenvalues are close. The
    # weight 0 keeps the family from the direct method.
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(4, 8))
    values[0] = 1e8 + 100 * values[0]
    matrices = kinds.similar(kinds.basis(rng, 8, 30), values)
    result = jt.joint_schur(matrices, weights=[1, 1, 1, 0])
    assert eigenvalue_error(result.eigenvalues[1:], values[1:]) < 1e-11


@pytest.mark.parametrize("unit", [10, 1000])
def test_the_grading_of_one_matrix_is_balanced_alone(unit):
    # The entries of the second matrix hide the first one's grading from their sum.
    roots = unit * np.arange(1.0, 9)
    graded = scipy.linalg.companion(np.poly(roots))
    plain = np.eye(3, k=1) + np.eye(3, k=-1)
    result = jt.joint_eig([np.kron(graded, np.eye(3)), np.kron(np.eye(8), plain)])
    expected = [np.repeat(roots, 3), np.tile([-(2**0.5), 0, 2**0.5], 8)]
    assert eigenvalue_error(result.eigenvalues, expected, "matrix") < 1e-10


@pytest.mark.parametrize("solve", [jt.joint_eig, jt.joint_schur])
@pytest.mark.parametrize("condition", [1e4, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_dense_exact_families_are_polished(solve, condition, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(3, 8))
    matrices = kinds.similar(kinds.basis(rng, 8, condition), values)
    assert eigenvalue_error(solve(matrices).eigenvalues, values) < 2e-15 * condition


@pytest.mark.parametrize("seed", range(4))
def test_a_triangular_family_keeps_its_digits_under_noise_in_the_last_ones(seed):
    matrices, values = families.triangularizable(10, 3, 3e-12, seed)
    assert eigenvalue_error(jt.joint_eig(matrices).eigenvalues, values) < 1e-11


@pytest.mark.parametrize(("size", "seed"), [(12, 1), (24, 2)])
def test_a_pencil_whose_jordan_blocks_are_found_in_part_is_divided(size, seed):
    kind = hard_inputs.pencil_with_multiple_roots
    matrices, b, values = hard_inputs.noisy_input(kind, size, 1e-10, seed)
    assert eigenvalue_error(jt.joint_eig(matrices, b=b).eigenvalues, values) < 1e-7

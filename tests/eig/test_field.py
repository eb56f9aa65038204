"""joint_eig on the families that users bring, and its symmetries."""

import json
from functools import partial

import families
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import eigenvalue_error, orthogonality_defect

import jtri_manopt as jt
from benchmarks import applications, field, kinds


def name_of(kind):
    return kind.__name__


@pytest.mark.parametrize("kind", kinds.EXACT + kinds.NOISY, ids=name_of)
def test_never_far_behind_the_rival(kind):
    trials = [field.trial(kind, seed) for seed in range(8)]
    assert not any(trial.is_silently_wrong or trial.warned for trial in trials)


@pytest.mark.parametrize(
    "kind", [kinds.ill_conditioned, kinds.noisy_units, kinds.modal_noise], ids=name_of
)
def test_ahead_of_the_diagonals_under_noise(kind):
    ours, schur, *_ = np.median([field.trial(kind, seed) for seed in range(9)], axis=0)
    assert ours < schur / 1.5


@pytest.mark.parametrize(
    "kind", [kinds.two_parameter, kinds.dominant_mode], ids=name_of
)
def test_joint_schur_finds_the_field(kind):
    for seed in range(10):
        matrices, expected = kind(np.random.default_rng(seed))
        assert (
            eigenvalue_error(jt.joint_schur(matrices).eigenvalues, expected, "matrix")
            < 1e-9
        )


@given(st.sampled_from(kinds.EXACT), st.integers(0, 999), st.data())
def test_symmetries_of_exact_families(kind, seed, data):
    rng = np.random.default_rng(seed)
    matrices, _ = kind(rng)
    count, size, _ = matrices.shape
    plain = jt.joint_eig(matrices)
    order = data.draw(st.permutations(range(count)))
    scales = 10.0 ** rng.uniform(-30, 30, (count, 1)) * rng.choice([-1, 1], (count, 1))
    shifts = rng.uniform(-9, 9, (count, 1)) * abs(plain.eigenvalues).max(1)[:, None]
    grades = 10.0 ** rng.uniform(-4, 4, size)
    for changed, restore in [
        (matrices[order], lambda values: values[np.argsort(order)]),
        (matrices * scales[..., None], lambda values: values / scales),
        (matrices + shifts[..., None] * np.eye(size), lambda values: values - shifts),
        (matrices * grades / grades[:, None], lambda values: values),
    ]:
        result = jt.joint_eig(changed)
        assert (
            eigenvalue_error(restore(result.eigenvalues), plain.eigenvalues, "matrix")
            < 1e-7
        )
        assert len(result.clusters) == len(plain.clusters)


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0], [2, 1, 0]], ids=str)
def test_the_levels_of_a_spin_ring_in_any_order(order):
    assert len(jt.joint_eig(kinds.heisenberg_operators(8)[order]).clusters) == 243


@pytest.mark.parametrize("seed", range(8))
def test_close_phases_keep_a_unitary_basis(seed):
    matrices, _ = kinds.close_phases(np.random.default_rng(seed))
    assert orthogonality_defect(jt.joint_eig(matrices).eigenvectors) < 1e-14


def test_no_false_repeats():
    for seed in range(15):
        rng = np.random.default_rng(seed)
        mixing = rng.normal(size=(6, 6))
        covariances = mixing * rng.uniform(0.1, 2, (10, 1, 6)) @ mixing.T
        assert len(jt.joint_eig(covariances).clusters) == 6
        assert len(jt.joint_eig(kinds.ill_conditioned(rng)[0]).clusters) == 10


def test_sensitive_roots_do_not_swallow_the_firm_ones():
    roots = np.arange(1.0, 21)
    found = jt.joint_eig(scipy.linalg.companion(np.poly(roots))).eigenvalues
    assert eigenvalue_error(found, roots[None], "matrix") < 0.02


def test_a_matrix_of_rounding_errors_is_not_blown_up():
    dust = np.zeros((4, 4))
    dust[:2, 0] = 3e-16, -1e-16
    shift = np.eye(4, k=-1)
    shift[:2, 3] = 5e-17, 2e-16
    result = jt.joint_eig([dust, shift])
    assert [cluster.multiplicity for cluster in result.clusters] == [4]
    assert jt.joint_schur([dust, shift]).converged


def test_single_precision_is_respected():
    for seed in range(5):
        result = jt.joint_eig(kinds.single_precision(np.random.default_rng(seed))[0])
        assert (len(result.clusters), result.has_eigenbasis) == (7, True)


@pytest.mark.parametrize("shares", [[1, 1, 1, 100], [1, 100, 100, 100]], ids=str)
@pytest.mark.slow
def test_each_matrix_gets_its_own_error_bars(shares):
    kind = partial(kinds.uneven_noise, shares=1e-5 * np.array(shares))
    assert field.covered(kind, 100).min() >= 0.88


def test_noise_levels_are_the_planted_ones_unless_the_user_states_them():
    truth, levels = jt.GroundTruth.random(12, 5, 5, 0), np.geomspace(1e-4, 1e-3, 5)
    noise = np.random.default_rng(1).normal(size=(5, 12, 12))
    matrices = truth.matrices + levels[:, None, None] * noise
    assert_allclose(jt.joint_eig(matrices).noise_levels, levels, rtol=0.35)
    assert_allclose(jt.joint_eig(matrices, sigma=0.012).noise_levels, 1e-3)
    weighted = jt.joint_eig(matrices, weights=[1, 4, 1, 4, 1])
    assert_allclose(weighted.noise_levels / weighted.noise, [1, 0.5, 1, 0.5, 1])


def test_backward_errors_are_just_above_the_least_possible():
    matrices, _ = kinds.noisy_units(np.random.default_rng(0))
    result, sizes = jt.joint_eig(matrices), np.linalg.norm(matrices, axis=(1, 2))
    for value, error in zip(result.eigenvalues.T, result.backward_errors, strict=True):
        shifted = (matrices - value[:, None, None] * np.eye(6)) / sizes[:, None, None]
        least = np.linalg.svd(np.vstack(shifted), compute_uv=False)[-1]
        assert least <= error < 4 * least


def test_a_real_answer_to_a_complex_problem_is_not_passed_as_right():
    matrices, _ = families.conjugate_pairs(2, 1, 3, 1e-6, 0)
    with pytest.warns(jt.ConvergenceWarning, match="output='complex'"):
        result = jt.joint_eig(matrices, output="real")
    assert result.status == "poor-fit"
    assert result.backward_errors.max() > 1e-3


def test_a_real_fit_that_heads_for_dependent_vectors_ends_with_a_warning():
    matrices, _ = kinds.two_parameter(np.random.default_rng(0))
    with pytest.warns(jt.ConvergenceWarning):
        assert jt.joint_eig(matrices, output="real").status == "poor-fit"


def test_joint_schur_minimizes_the_cost_as_given_whatever_the_units():
    matrices, _ = kinds.uneven_noise(np.random.default_rng(0))
    matrices *= np.c_[[100, 1, 1, 1, 0.1]][..., None]
    result = jt.joint_schur(matrices)
    problem = jt.JointTriangularization(matrices)
    other = jt.solve(problem, "trust-regions", initial_point=result.point)
    assert result.cost == pytest.approx(jt.cost(result.point, matrices))
    assert other.cost == pytest.approx(result.cost, rel=1e-8)


def assert_one_run_finds_a_basis(matrices):
    counts = []
    jt.joint_schur(matrices, callback=lambda state: counts.append(state.iteration))
    assert counts.count(0) == 1
    assert orthogonality_defect(jt.joint_eig(matrices).eigenvectors) < 1e-13


def test_cumulants_of_mixed_sources_have_joint_structure():
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(6, 6)) @ rng.laplace(size=(6, 1500))
    assert_one_run_finds_a_basis(applications.cumulant_matrices(signals))


def test_cumulants_of_an_electrocardiogram(shared_file):
    signals = np.load(shared_file("foetal_ecg.npz"))["signals"]
    assert_one_run_finds_a_basis(applications.cumulant_matrices(signals))


@pytest.mark.parametrize("name", ["katsura7.npz", "redeco8.npz"])
def test_standard_polynomial_systems(name, shared_file):
    stored = np.load(shared_file(name))
    result = jt.joint_eig(stored["matrices"])
    assert result.has_eigenbasis
    assert eigenvalue_error(result.eigenvalues, stored["roots"], "matrix") < 1e-10


def test_stored_badly_scaled_families(shared_file):
    def array(entry):
        is_complex = isinstance(entry, dict)
        return np.add(entry["re"], 1j * np.array(entry["im"])) if is_complex else entry

    for case in json.loads(shared_file("scaled_families.json").read_text()):
        found = jt.joint_eig(array(case["matrices"])).eigenvalues
        error = eigenvalue_error(found, np.array(array(case["eigenvalues"])), "matrix")
        assert error <= case["relative_tolerance"], case["name"]


@pytest.mark.parametrize("output", ["auto", "complex"])
@pytest.mark.parametrize("size", [2, 3, 4])
def test_powers_of_a_jordan_block_are_one_eigenvalue(size, output):
    block = families.disguised((2 * np.eye(size) + np.eye(size, k=1))[None], 5, 0)[0]
    result = jt.joint_eig([block, block @ block], output=output)
    assert "defective" in result.reason
    assert_allclose(result.eigenvalues.T, [[2, 4]] * size, rtol=1e-12)


def test_a_stated_sigma_does_not_undo_the_balancing():
    truth, grades = jt.GroundTruth.random(4, 3, 5, 1e-6), np.geomspace(1, 1e9, 4)
    graded = truth.matrices * grades / grades[:, None]
    result = jt.joint_eig(graded, sigma=1e-6 * 1e9 / 4)
    assert eigenvalue_error(result.eigenvalues, truth.eigenvalues, "matrix") < 1e-5


@pytest.mark.parametrize("scalar", [0, 1, 2j])
@pytest.mark.parametrize("size", [2, 3, 8])
def test_a_multiple_of_the_identity_changes_nothing(size, scalar):
    matrices = jt.GroundTruth.random(size, 3).matrices
    plain = jt.joint_eig(matrices + 0 * scalar, order=lambda value: value[-1].real)
    result = jt.joint_eig(
        [scalar * np.eye(size), *matrices], order=lambda value: value[-1].real
    )
    assert_allclose(result.eigenvalues, [[scalar] * size, *plain.eigenvalues])
    assert_allclose(result.standard_errors[1:], plain.standard_errors)
    assert_allclose(result.noise_levels, [0, *plain.noise_levels])


def test_a_stiff_spring_chain_beside_its_square():
    stiffness = 1e8 * (2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1))
    system = np.block([[0 * stiffness, np.eye(3)], [-stiffness, 0 * stiffness]])
    rates = 1j * np.kron([1, -1], np.linalg.eigvalsh(stiffness) ** 0.5)
    found = jt.joint_eig([system, system @ system]).eigenvalues
    assert eigenvalue_error(found, np.array([rates, rates**2]), "matrix") < 1e-14


def test_one_wrong_entry_is_noise():
    matrices = np.random.default_rng(0).normal(size=(3, 1, 5)) * np.eye(5)
    matrices += 1e-7 * np.random.default_rng(1).normal(size=matrices.shape)
    matrices[0, 0, 1] += 1e-5
    assert all(jt.joint_eig(matrices, rng=seed).has_eigenbasis for seed in range(6))


def test_the_smallest_noisy_families_raise_no_false_alarm():
    for seed in range(100):
        assert jt.joint_eig(jt.GroundTruth.random(2, 2, rng=seed).matrices).converged


def test_exact_real_data_over_the_complex_field():
    for seed in range(10):
        truth = jt.GroundTruth.random(4, 3, 100, 0, rng=seed)
        found = jt.joint_eig(truth.matrices, output="complex").eigenvalues
        assert eigenvalue_error(found, truth.eigenvalues, "matrix") < 1e-11


@pytest.mark.parametrize("scale", [1e-290, 1e290])
@pytest.mark.parametrize("kind", [kinds.uneven_noise, kinds.convection], ids=name_of)
def test_reweighting_and_balancing_at_the_ends_of_the_range(kind, scale):
    matrices, _ = kind(np.random.default_rng(0))
    plain, result = jt.joint_eig(matrices), jt.joint_eig(scale * matrices)
    assert (
        eigenvalue_error(result.eigenvalues / scale, plain.eigenvalues, "matrix") < 1e-6
    )

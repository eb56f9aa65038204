"""What all certificates promise, the noise estimate, and the second-order check."""

import dataclasses
import json
import pickle

import autograd
import numpy as np
import pytest
from oracles import lower_basis, random_orthogonal
from pymanopt.optimizers import TrustRegions

import jtri_manopt as jt
from jtri_manopt import certificates as cert
from jtri_manopt.__main__ import main

OBSERVABLE = [cert.APosteriori, cert.Sharp, cert.Enclosure]


def bounds(truth):
    return [cert.APriori(truth), *(kind(truth.sigma) for kind in OBSERVABLE)]


def everything(truth):
    return [*bounds(truth), cert.Convergence(truth), cert.LocalMinimum()]


def assert_declines(record, phrase=""):
    assert (record.valid, record.alpha) == (False, np.inf)
    assert np.isinf(getattr(record, "radius", np.inf)).all()
    assert record.reason
    assert phrase in record.reason


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("sigma", [1e-10, 3.0])
def test_records_are_immutable_printable_and_json_ready(dtype, sigma):
    truth = jt.GroundTruth.random(4, 3, sigma=sigma, dtype=dtype)
    callbacks = pickle.loads(pickle.dumps(everything(truth)))
    result = jt.solve(jt.JointTriangularization(truth.matrices), certificates=callbacks)
    for name, record in pickle.loads(pickle.dumps(result)).certificates.items():
        data = json.loads(json.dumps(record.to_dict(), allow_nan=False))
        assert (data["name"], data["valid"]) == (name, record.valid)
        assert data["kind"] in repr(record)
        assert data["assumptions"]
        assert len(repr(record).splitlines()) < 10
        with pytest.raises(dataclasses.FrozenInstanceError):
            record.valid = True
        arrays = [v for v in vars(record).values() if isinstance(v, np.ndarray)]
        assert not any(array.flags.writeable for array in arrays)


@pytest.mark.parametrize("name", list(jt.OPTIMIZERS))
@pytest.mark.parametrize("weights", [None, [3, 1, 0, 0.1]])
def test_bounds_hold_after_any_optimizer(truth, name, weights):
    problem = jt.JointTriangularization(truth.matrices, weights)
    result = jt.solve(problem, name, certificates=bounds(truth))
    true_values = truth.eigenvalues[:, truth.nearest_order(result.point)]
    for bound in result.certificates.values():
        assert truth.distance(result.point) < bound.alpha < np.inf
        assert (np.abs(bound.center - true_values) < bound.radius).all()


def test_a_plain_pymanopt_result_is_accepted(truth, problem):
    result = TrustRegions(verbosity=0).run(
        problem, initial_point=problem.initial_point()
    )
    assert all(callback(problem, result).valid for callback in bounds(truth))
    assert cert.LocalMinimum()(problem, result).valid


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_alpha_does_not_depend_on_scale(truth, scale):
    scaled = jt.GroundTruth(
        truth.eigenvectors, scale * truth.eigenvalues, truth.noise, scale * truth.sigma
    )
    plain, other = (
        jt.joint_schur(t.matrices, certificates=everything(t)).certificates
        for t in (truth, scaled)
    )
    for name in ("a_priori", "a_posteriori", "sharp", "enclosure"):
        assert other[name].alpha == pytest.approx(plain[name].alpha, rel=1e-3)
    assert other["convergence"].sigma_max / scale == pytest.approx(
        plain["convergence"].sigma_max
    )
    assert other["local_minimum"].valid


@pytest.mark.parametrize("sigma", [0, 1e-8, 1e-3])
@pytest.mark.parametrize("size", [2, 5, 20])
def test_repeated_eigenvalue_gives_no_bound(size, sigma):
    base = jt.GroundTruth.random(size, 3)
    values = base.eigenvalues[:, [0, 0, *range(2, size)]]
    truth = jt.GroundTruth(base.eigenvectors, values, base.noise, sigma)
    problem = jt.JointTriangularization(truth.matrices)
    for point in (jt.solve(problem), truth.triangularizer()):
        for callback in everything(truth)[:-1]:
            assert_declines(callback(problem, point))


def test_all_zeros_give_no_bound():
    truth = jt.GroundTruth(np.eye(3), np.zeros((2, 3)))
    problem = jt.JointTriangularization(truth.matrices)
    assert not any(call(problem, np.eye(3)).valid for call in everything(truth))


def test_large_noise_gives_no_bound():
    truth = jt.GroundTruth.random(6, 3, sigma=1.0)
    problem = jt.JointTriangularization(truth.matrices)
    for callback in bounds(truth):
        assert_declines(callback(problem, jt.solve(problem)), "noise is too large")


@pytest.mark.parametrize("seed", range(8))
def test_point_outside_the_basin_gives_no_bound(truth, problem, seed):
    for callback in everything(truth)[:-1]:
        assert_declines(callback(problem, random_orthogonal(5, seed + 10)))


@pytest.mark.parametrize("callback", OBSERVABLE)
def test_too_small_a_sigma_is_refused(callback, problem):
    for point in (jt.solve(problem), problem.initial_point()):
        assert_declines(callback(3e-4)(problem, point), "sigma is too small")


def test_one_large_sigma_does_not_hide_small_ones(problem):
    record = cert.Enclosure([1e-2, 1e-5, 1e-5, 1e-5])(problem, jt.solve(problem))
    assert_declines(record, "sigma is too small")


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [2, 10])
def test_noise_estimate_is_close_and_ignores_the_points_own_error(dtype, count):
    truth = jt.GroundTruth.random(25, count, sigma=1e-4, dtype=dtype)
    problem = jt.JointTriangularization(truth.matrices)
    for point in (jt.solve(problem), problem.initial_point()):
        assert cert.estimate_sigma(problem, point) == pytest.approx(1e-4, rel=0.1)


def test_estimated_levels_follow_the_weights():
    base, levels = jt.GroundTruth.random(20, 4), np.array([1e-4, 1e-3, 1e-5, 1e-4])
    matrices = base.clean_matrices + levels[:, None, None] * base.noise
    problem = jt.JointTriangularization(matrices, levels**-2.0 * [1, 0, 1, 1])
    found = cert.Enclosure()(problem, jt.solve(problem)).sigma
    np.testing.assert_allclose(found, levels, rtol=0.2)


@pytest.mark.parametrize("callback", OBSERVABLE)
def test_what_rests_on_an_estimate_is_never_rigorous(callback, problem):
    result = jt.solve(problem)
    for sigma in (None, cert.estimate_sigma(problem, result)):
        record = callback(sigma)(problem, result)
        assert record.valid
        assert record.estimated
        assert record.kind != "rigorous"
    assert not callback(1e-3)(problem, result).estimated


def test_one_matrix_allows_no_estimate(truth):
    problem = jt.JointTriangularization(truth.matrices[:1])
    assert_declines(cert.Sharp()(problem, jt.solve(problem)), "give sigma")
    with pytest.raises(ValueError, match="give sigma"):
        cert.estimate_sigma(problem, jt.solve(problem))


@pytest.mark.parametrize("sigma", [-1, np.nan, [[1]], [1, 2]])
def test_bad_sigma(sigma, problem):
    with pytest.raises(ValueError, match="sigma"):
        cert.Sharp(sigma)(problem, np.eye(5))


@pytest.mark.parametrize("size", [4, 19])
def test_local_minimum_matches_autograd(size):
    matrices = jt.GroundTruth.random(size, 3, sigma=0.1).matrices
    problem = jt.JointTriangularization(matrices)
    point = jt.solve(problem).point
    skews = np.array([(unit - unit.T) / 2**0.5 for unit in lower_basis(size)])

    def pulled_back(coordinates):
        skew = autograd.numpy.tensordot(coordinates, skews, 1)
        return jt.cost(point @ (np.eye(size) + skew + skew @ skew / 2), matrices)

    hessian = autograd.hessian(pulled_back)(np.zeros(len(skews)))
    record = cert.LocalMinimum()(problem, point)
    assert record.valid
    assert record.smallest_eigenvalue == pytest.approx(
        np.linalg.eigvalsh(hessian)[0], rel=1e-4
    )
    assert "not stationary" in cert.LocalMinimum()(problem, np.eye(size)).reason


@pytest.mark.parametrize("size", [3, 20])
def test_local_minimum_exposes_a_saddle(size):
    matrix = np.diag(np.arange(size) * 10.0)
    matrix[:2, :2] = [[0, 1], [1, 0]]
    record = cert.LocalMinimum()(jt.JointTriangularization([matrix]), np.eye(size))
    assert (record.valid, record.gradient_norm) == (False, 0)
    assert record.smallest_eigenvalue == pytest.approx(-4, rel=1e-4)
    assert "saddle" in record.reason


@pytest.mark.parametrize(
    ("sigma", "phrase"),
    [
        ("1e-3", "enclosure (rigorous): alpha <= 0.0"),
        ("estimate", "enclosure (numerical, estimated noise): alpha"),
        ("1e-6", "no bound: sigma is too small"),
    ],
)
def test_command_line_prints_bounds(sigma, phrase, capsys):
    assert main(["--sigma", sigma]) == 0
    assert phrase in capsys.readouterr().out

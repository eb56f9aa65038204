"""What a pymanopt script, a notebook and a pipeline each ask for."""

import inspect
import json
import pickle
import time

import autograd
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import eigenvalue_error
from pymanopt.manifolds import Euclidean, Product, Stiefel
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import jtri_manopt as jt
from jtri_manopt import certificates as cert


def strict(result):
    return json.loads(json.dumps(result.to_dict(), allow_nan=False))


def test_every_route_to_a_schur_result_agrees(problem, truth):
    expected = jt.solve(problem)
    stock = TrustRegions(verbosity=0).run(
        problem, initial_point=problem.initial_point()
    )
    own = jt.GaussNewton(verbosity=0).run(problem)
    for result in (own, *map(problem.result, (stock, own, expected.point))):
        assert result.converged
        assert_allclose(result.eigenvalues, expected.eigenvalues, atol=1e-6)
        assert_allclose(
            result.triangular, result.point.T @ truth.matrices @ result.point
        )
        assert result.cost == pytest.approx(jt.cost(result.point, truth.matrices))
    assert problem.result(stock).iterations == stock.iterations


def test_a_point_that_is_no_minimum_says_so(problem):
    assert problem.result(np.eye(5)).status == "stalled"
    eig = jt.joint_eig(problem.matrices)
    assert_allclose(problem.result(eig).eigenvalues, eig.eigenvalues, atol=1e-2)
    with pytest.raises(ValueError, match="pencil"):
        problem.result(jt.joint_eig(problem.matrices, b=np.eye(5)))
    with pytest.raises(ValueError, match="not orthogonal"):
        problem.result(np.ones((5, 5)))


@pytest.mark.parametrize("seed", range(3))
def test_conjugate_gradients_move_under_solve_and_warn_without(seed):
    matrices = jt.GroundTruth.random(6, 4, sigma=1e-4, rng=seed).matrices
    problem = jt.JointTriangularization(matrices)
    least = jt.solve(problem).cost
    assert jt.solve(problem, ConjugateGradient()).cost == pytest.approx(least, rel=1e-6)
    with np.errstate(invalid="ignore"):
        stock = ConjugateGradient(verbosity=0).run(
            problem, initial_point=problem.initial_point()
        )
    with pytest.warns(jt.ConvergenceWarning, match="solve"):
        assert not problem.result(stock).converged


@pytest.mark.parametrize("backend", ["autograd", "jax", "pytorch"])
@pytest.mark.parametrize("as_list", [False, True])
def test_the_cost_traces_matrices_and_weights(backend, as_list, truth):
    pytest.importorskip(backend.removeprefix("py"))
    manifold = Product([Stiefel(5, 5), Euclidean(4, 5, 5), Euclidean(4)])

    @getattr(pymanopt.function, backend)(manifold)
    def cost(point, matrices, weights):
        return jt.cost(point, [*matrices] if as_list else matrices, weights)

    point, weights = truth.triangularizer()[:, ::-1].copy(), np.arange(1.0, 5)
    found = pymanopt.Problem(manifold, cost).euclidean_gradient(
        [point, truth.matrices.copy(), weights]
    )
    lower = np.tril(point.T @ truth.matrices @ point, -1)
    expected = jt.euclidean_gradient(point, truth.matrices, weights)
    assert_allclose(found[0], expected, atol=1e-12)
    assert_allclose(found[1], 2 * weights[:, None, None] * point @ lower @ point.T)
    assert_allclose(found[2], (lower**2).sum(axis=(1, 2)))


def test_traced_arguments_have_their_shapes_checked():
    with pytest.raises(ValueError, match="square"):
        autograd.grad(lambda m: jt.cost(np.eye(2), m))(np.ones((3, 2, 4)))
    with pytest.raises(ValueError, match="weights must have shape"):
        autograd.grad(lambda w: jt.cost(np.eye(2), np.eye(2), w))(np.ones(3))


def test_trust_regions_log_their_iterations(problem):
    result = jt.solve(problem, "trust-regions", log_verbosity=1)
    log = result.log["iterations"]
    assert len(log["cost"]) == len(log["gradient_norm"]) > 1
    assert_allclose(log["cost"], [jt.cost(p, problem.matrices) for p in log["point"]])
    assert log["cost"][-1] == pytest.approx(result.cost)


def test_records_are_flat_and_hold_the_certificates(problem):
    checks = [cert.Enclosure(1e-3), lambda problem, result: result.iterations]
    comparison = jt.compare(problem, ["gauss-newton", "jacobi"], certificates=checks)
    for record, (name, trace) in zip(
        comparison.to_records(), comparison.items(), strict=True
    ):
        box = trace.result.certificates["enclosure"]
        assert (record["optimizer"], record["cost"]) == (name, trace.result.cost)
        assert record["enclosure.valid"] is True
        assert record["enclosure.alpha"] == box.alpha
        assert record["enclosure.radius"] == box.radius.max()
        assert record["<lambda>"] == record["iterations"]
        assert all(map(np.isscalar, record.values()))
    assert "&lt;lambda&gt;" in comparison._repr_html_()


def test_no_optimizer_is_timed_cold(problem, monkeypatch):
    clock, runs = [0.0], []

    def count(state):
        runs.append(state.iteration == 0)
        # The first start is slow, and so is the first of those that are timed.
        clock[0] += {1: 100, 2: 10}.get(sum(runs), 1) * runs[-1]

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    optimizers = {"own": jt.GaussNewton(callback=count)}
    assert jt.compare(problem, optimizers, repeats=3)["own"].times[-1] == 1
    assert sum(runs) == 4


def test_the_default_list_leaves_out_what_does_not_apply(truth):
    problem = jt.JointTriangularization(truth.matrices, manifold=Stiefel(5, 2))
    comparison = jt.compare(problem)
    assert set(comparison) == set(jt.OPTIMIZERS) - {"jacobi"}
    assert "left out jacobi" in repr(comparison)
    assert "left out jacobi" in comparison._repr_html_()
    with pytest.raises(TypeError, match="Jacobi"):
        jt.compare(problem, ["jacobi"])


def test_require_returns_the_record_or_says_what_is_wrong(problem):
    result = jt.solve(problem)
    box = cert.Enclosure(1e-3)(problem, result)
    assert box.require(radius=box.radius, alpha=box.alpha) is box
    for limits in ({"radius": 0.99 * box.radius.max()}, {"alpha": box.alpha / 2}):
        with pytest.raises(cert.CertificateError, match=next(iter(limits))) as caught:
            box.require(**limits)
        assert pickle.loads(pickle.dumps(caught.value)).certificate.alpha == box.alpha
    with pytest.raises(cert.CertificateError, match="too small"):
        cert.Enclosure(1e-9)(problem, result).require()
    with pytest.raises(cert.CertificateError, match="gives no radius"):
        cert.LocalMinimum()(problem, result).require(radius=1)


@pytest.mark.parametrize("solve", [jt.joint_eig, jt.joint_schur])
def test_only_a_certificate_error_passes_through(solve, truth):
    def demanding(problem, result):
        return cert.Enclosure(1e-3)(problem, result).require(radius=1e-9)

    with pytest.raises(cert.CertificateError):
        solve(truth.matrices, certificates=[demanding])
    checks = {"bad": lambda *_: 1 / 0, "good": cert.Enclosure(1e-3)}
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        result = solve(truth.matrices, certificates=checks)
    for shown in (repr(result), result._repr_html_()):
        assert "not valid: the callback raised" in shown
        assert "valid (rigorous)" in shown
    assert strict(result)["certificates"]["bad"]["valid"] is False


@pytest.mark.parametrize("seed", range(6))
def test_the_boxes_of_joint_eig_are_in_its_order(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(5, 5))
    values = np.linalg.eigvals(matrix) ** np.c_[[1, 2]]
    matrices = [matrix, matrix @ matrix] + rng.uniform(-1, 1, (2, 5, 5)) * 2e-7
    eig = jt.joint_eig(matrices, order=values, certificates=[cert.Enclosure(1e-6)])
    box = eig.certificates["enclosure"].require(radius=1e-3)
    assert (abs(box.center - values) <= box.radius).all()
    assert_allclose(eig.eigenvalues, values, atol=1e-4)


@pytest.mark.parametrize(
    "check",
    [cert.Enclosure(0), cert.Sharp(0), cert.APosteriori(0), cert.LocalMinimum()],
)
def test_certificates_decline_for_pencils_and_without_vectors(check):
    for phrase, b in (("pencil", 2 * np.eye(2)), ("joint_schur", None)):
        eig = jt.joint_eig([[1, 1], [0, 1]], b=b, certificates=[check])
        record = eig.certificates[check.name]
        assert not record.valid
        assert phrase in record.reason


@pytest.mark.parametrize("solve", [jt.joint_eig, jt.joint_schur])
@pytest.mark.parametrize("sigma", [0, 1e-6])
def test_a_stream_keeps_its_order(solve, sigma):
    rng = np.random.default_rng(0)
    basis, units = np.eye(5) + 0.2 * rng.normal(size=(5, 5)), np.c_[[1e6, 1]]
    previous = first = None
    for angle in np.linspace(0, 7, 40):
        values = np.array([f(angle + np.arange(5)) for f in (np.cos, np.sin)])
        matrices = basis * values[:, None] @ np.linalg.inv(basis)
        matrices += sigma * rng.normal(size=matrices.shape)
        previous = solve(matrices * units[..., None], order=previous)
        found = previous.eigenvalues / units
        order = abs(found[:, :, None] - values[:, None]).sum(axis=0).argmin(axis=1)
        first = order if first is None else first
        assert_array_equal(order, first)


def test_an_earlier_order_with_infinite_values_and_the_wrong_shape():
    a, b = np.diag([1.0, 2, 3]), np.diag([1.0, 0, 1])
    wanted = [[3.1, np.inf, 0.9]]
    assert_allclose(jt.joint_eig(a, b=b, order=wanted).eigenvalues, [[3, np.inf, 1]])
    with pytest.raises(ValueError, match=r"shape \(1, 2\)"):
        jt.joint_eig(a, order=[[1.0, 2]])


def test_every_result_is_strict_json_and_a_table(problem):
    tensor = np.einsum(
        "ir,jr,kr->ijk", *np.random.default_rng(0).normal(size=(3, 4, 2))
    )
    odd = {"odd": lambda *_: {1: (np.nan, np.float32(2), 1j), "set": {3}}}
    schur = jt.solve(problem, "trust-regions", certificates=odd, log_verbosity=1)
    eig = jt.joint_eig([[0, 1, 0], [-1, 0, 0], [0, 0, 1]], b=np.diag([1, 1, 0]))
    comparison = jt.compare(problem, ["jacobi"])
    for result in (schur, eig, jt.cp(tensor, 2), comparison, comparison["jacobi"]):
        assert strict(result) == result.to_dict()
        assert result._repr_html_().startswith("<table>")
    assert_array_equal(strict(schur)["eigenvalues"], schur.eigenvalues)
    assert strict(schur)["certificates"]["odd"]["1"] == [None, 2, {"re": 0, "im": 1}]
    values = strict(eig)["eigenvalues"]
    assert values["re"][0].count(None) == 1
    assert eigenvalue_error(np.array(values["im"]), [[-1, 0, 1]]) < 1e-14


@pytest.mark.parametrize("kind", [cert.Enclosure, cert.Sharp, cert.APosteriori])
def test_an_estimate_stays_one_after_json(kind, problem):
    eig = jt.joint_eig(problem.matrices)
    stored = strict(eig)
    marked = kind(eig.sigma)(problem, eig)
    told = kind(stored["sigma"], estimated=stored["estimated"])(problem, eig)
    assert (told.estimated, told.valid, told.kind) == (True, True, marked.kind)
    assert told.kind != "rigorous"
    assert_array_equal(told.radius, marked.radius)


def test_a_certificate_given_as_callback_is_named(problem):
    for slip in (
        cert.Enclosure(1e-3),
        [cert.LocalMinimum()],
        lambda problem, result: 0,
    ):
        with pytest.raises(TypeError, match="certificates="):
            jt.solve(problem, callback=slip)
        with pytest.raises(TypeError, match="certificates="):
            jt.GaussNewton(callback=slip)


PUBLIC = [
    each
    for module in (jt, jt.certificates, jt.tensor, jt.batch, jt.plot)
    for name in module.__all__
    if callable(each := getattr(module, name)) and name != "Status"
]


def test_help_has_readable_signatures():
    kept = [f for f in PUBLIC if not (isinstance(f, type) and issubclass(f, Exception))]
    assert [f for f in kept if len(str(inspect.signature(f))) > 600] == []


def test_a_stated_estimate_stays_an_estimate():
    matrices = jt.GroundTruth.random(4, 3, sigma=1e-6).matrices
    again = jt.joint_eig(matrices, sigma=jt.joint_eig(matrices).sigma)
    assert again.to_dict()["estimated"]
    assert not jt.joint_eig(matrices, sigma=1e-6).to_dict()["estimated"]


@pytest.mark.parametrize("limit", [np.nan, [1, 1, 1], "wide"])
def test_an_unusable_limit_stops_the_pipeline(limit):
    def check(problem, result):
        return jt.certificates.Enclosure(1e-6)(problem, result).require(radius=limit)

    matrices = jt.GroundTruth.random(4, 3, sigma=1e-6).matrices
    with pytest.raises(jt.certificates.CertificateError):
        jt.joint_eig(matrices, certificates=[check])


def test_a_comparison_keeps_its_own_columns_and_names_the_run_that_stops():
    problem = jt.JointTriangularization(jt.GroundTruth.random(4, 3).matrices)
    checks = {"cost": lambda *_: np.array(7.0)}
    with pytest.warns(jt.ConvergenceWarning, match="mine"):
        table = jt.compare(
            problem, {"mine": "steepest-descent"}, certificates=checks, max_iterations=2
        )
    (record,) = table.to_records()
    assert record["certificates.cost"] == 7
    assert record["cost"] == table["mine"].costs[-1]


def test_a_run_on_another_cost_counts_as_its_point():
    matrices = jt.GroundTruth.random(4, 3).matrices
    found = jt.JointTriangularization(2 * matrices)
    found = pymanopt.optimizers.TrustRegions(verbosity=0).run(
        found, initial_point=found.initial_point()
    )
    result = jt.JointTriangularization(matrices).result(found)
    assert result.cost == pytest.approx(found.cost / 4)

import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtri_manopt as jt
from jtri_manopt import certificates as cert

matplotlib.use("Agg")


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata().T


def test_convergence(problem, ax):
    comparison = jt.compare(problem, ["gauss-newton", "jacobi"])
    trace = comparison["jacobi"]
    assert jt.plot.convergence(comparison, "gradient_norm", ax=ax) is ax
    assert_allclose(line(ax, "jacobi"), [trace.times, trace.gradient_norms])
    own = jt.plot.convergence(comparison)
    assert own is not ax
    assert line(own, "jacobi")[1, 0] == pytest.approx(trace.costs[0] - trace.costs[-1])


@pytest.mark.parametrize("scale", [1, 0])
def test_matrices(truth, scale, ax):
    result = jt.joint_schur(scale * truth.matrices)
    assert jt.plot.matrices(scale * truth.matrices, result, ax=ax) is ax
    picture = ax.images[0].get_array()
    for half, stack in [
        (picture[:, :5], truth.matrices),
        (picture[:, -5:], result.triangular),
    ]:
        assert_allclose(half, np.sqrt((stack**2).mean(axis=0)) if scale else 1)


def test_real_eigenvalues_have_bars_and_a_matched_truth(truth, ax):
    eig = jt.joint_eig(truth.matrices)
    jt.plot.eigenvalues(eig, 2, truth=truth.eigenvalues[:, ::-1], centered=True, ax=ax)
    bars = np.array(ax.collections[0].get_segments())
    assert_allclose(bars[:, 1, 1], 1.96 * eig.standard_errors[2])
    assert 0 < np.abs(line(ax, "truth")[1]).max() < 1e-2


def test_complex_eigenvalues_have_discs(ax):
    problem = jt.JointTriangularization(
        jt.GroundTruth.random(4, 3, dtype=complex).matrices
    )
    bound = cert.Enclosure(1e-3)(problem, jt.solve(problem))
    assert jt.plot.eigenvalues(bound, ax=ax) is ax
    rim = ax.lines[1].get_xydata() @ [1, 1j]
    assert_allclose(np.abs(rim - bound.center[0, 1]), bound.radius[0, 1])


def test_estimates_without_errors_say_so(problem, ax):
    result = jt.solve(problem)
    jt.plot.eigenvalues(result, ax=ax)
    jt.plot.eigenvalues(cert.Enclosure(10)(problem, result), ax=ax)
    assert ax.get_legend_handles_labels()[1] == ["estimate", "enclosure (not valid)"]


def test_bounds(truth, problem, ax):
    assert jt.plot.bounds(truth, [1e-3, 2], ax=ax) is ax
    result = jt.solve(problem)
    assert_allclose(
        line(ax, "sharp")[1], [cert.Sharp(1e-3)(problem, result).alpha, np.nan]
    )
    assert line(ax, "true error")[1, 0] == pytest.approx(truth.distance(result.point))


def test_the_proved_bound_is_solid_and_meets_the_estimate(truth, ax):
    jt.plot.bounds(truth, [1e-6, 1e-4], ax=ax)
    assert_allclose(line(ax, "enclosure"), line(ax, "sharp"), rtol=0.05)
    assert [a.get_label() for a in ax.lines if a.get_ls() == "-"] == ["enclosure"]


def test_bad_input(truth, problem, monkeypatch):
    result = jt.solve(problem)
    with pytest.raises(TypeError, match="compare"):
        jt.plot.convergence(result)
    with pytest.raises(TypeError, match="joint_eig"):
        jt.plot.eigenvalues(result.eigenvalues)
    with pytest.raises(TypeError, match="joint_schur"):
        jt.plot.matrices(problem, jt.joint_eig(truth.matrices))
    with pytest.raises(ValueError, match="index"):
        jt.plot.eigenvalues(result, truth.eigenvalues)
    with pytest.raises(TypeError, match="GroundTruth"):
        jt.plot.bounds(truth.matrices)
    with pytest.raises(TypeError, match="function of the truth"):
        jt.plot.bounds(truth, callbacks=[cert.Sharp])
    with pytest.raises(ValueError, match="no noise"):
        jt.plot.bounds(jt.GroundTruth(truth.eigenvectors, truth.eigenvalues))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jt.plot.matrices(problem, result)


def test_clusters_are_drawn():
    matrices = np.diag([1.0, 1, 2, 5, 5, 5])[None]
    callback = jt.certificates.Enclosure(1e-3, clusters=True)
    result = jt.joint_schur(matrices, certificates=[callback])
    for estimate in (result.certificates["enclosure"], jt.joint_eig(matrices)):
        labels = jt.plot.eigenvalues(estimate).get_legend_handles_labels()[1]
        assert {"cluster of 2", "cluster of 3"} <= {*labels}

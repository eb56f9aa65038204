import pickle
import sys

import numpy as np
import pymanopt
import pytest
from pymanopt.optimizers import TrustRegions
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

import jtri_manopt as jt
from jtri_manopt import certificates as cert


def test_every_optimizer_is_traced_from_one_start(problem):
    comparison = pickle.loads(pickle.dumps(jt.compare(problem)))
    assert list(comparison) == list(jt.OPTIMIZERS)
    start = problem.initial_point()
    slope = np.linalg.norm(problem.riemannian_gradient(start))
    for trace in comparison.values():
        assert len(trace.times) == len(trace.costs) == len(trace.gradient_norms) > 1
        assert (np.diff(trace.times) > 0).all()
        assert trace.costs[0] == pytest.approx(problem.cost(start))
        assert trace.gradient_norms[0] == pytest.approx(slope)
        assert trace.costs[-1] == pytest.approx(problem.cost(trace.result.point))
        assert trace.costs[-1] == pytest.approx(comparison["jacobi"].costs[-1])


def test_names_and_tables(problem):
    given = [TrustRegions(), TrustRegions, "jacobi"]
    assert list(jt.compare(problem, given)) == [
        "TrustRegions",
        "TrustRegions_2",
        "jacobi",
    ]
    assert list(jt.compare(problem, "jacobi")) == ["jacobi"]
    comparison = jt.compare(problem, {"a<b": "gauss-newton"})
    header, row = repr(comparison).splitlines()
    assert len(header) == len(row)
    assert row.split()[:2] == ["a<b", "converged"]
    assert "<td>a&lt;b</td>" in comparison._repr_html_()


def test_a_users_problem_and_an_optimizer_without_gradients():
    class Guess(Optimizer):
        def run(self, problem, *, initial_point):
            return OptimizerResult(np.ones(2), 0.0, 1, "done", 0.0)

    manifold = pymanopt.manifolds.Euclidean(2)
    cost = pymanopt.function.autograd(manifold)(lambda x: ((x - 1) ** 2).sum())
    problem = pymanopt.Problem(manifold, cost)
    comparison = jt.compare(
        problem, [Guess(), "trust-regions"], initial_point=np.zeros(2)
    )
    assert comparison["Guess"].costs.tolist() == [2, 0]
    assert comparison["trust-regions"].costs[-1] < 1e-15


def test_options_and_bad_input(problem):
    with pytest.warns(jt.ConvergenceWarning):
        assert "max-iterations" in repr(jt.compare(problem, "jacobi", max_iterations=1))
    with pytest.raises(ValueError, match="unknown optimizer 'newton'"):
        jt.compare(problem, ["jacobi", "newton"])
    with pytest.raises(TypeError, match=r"'sigma'.* is neither an argument"):
        jt.compare(problem, sigma=1)
    with pytest.raises(TypeError, match="no callback"):
        jt.compare(problem, callback=print)
    with pytest.raises(ValueError, match="empty"):
        jt.compare(problem, [])
    with pytest.raises(TypeError, match="must be a pymanopt"):
        jt.compare(problem.matrices)


@pytest.mark.parametrize("optimizer", ["gauss-newton", "trust-regions"])
def test_progress_bar(problem, optimizer, capsys, monkeypatch):
    result = jt.solve(problem, optimizer, progress=True)
    assert f"cost={result.cost:.6e}" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        jt.solve(problem, optimizer, progress=True)


def test_results_print_as_short_summaries():
    truth = jt.GroundTruth.random(20, 10)
    problem = jt.JointTriangularization(truth.matrices)
    callbacks = [cert.APriori(truth), cert.Enclosure(1e-3), cert.Convergence(truth)]
    result = jt.solve(problem, certificates=callbacks)
    eig, trace = jt.joint_eig(truth.matrices), jt.compare(problem, "jacobi")["jacobi"]
    shown = [truth, problem, result, eig, eig.clusters[0], trace]
    for item in [*shown, *result.certificates.values()]:
        assert len(repr(item).splitlines()) <= 12
        assert "array(" not in repr(item)

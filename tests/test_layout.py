"""Imports run one way, and the public names are the promised ones."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import pytest

import jtri_manopt as jt

PACKAGE = Path(jt.__file__).parent
# A module may import from its own part, and from parts on later lines.
LAYERS = """
    __init__ __main__
    _cli
    plot batch
    eig
    tensor
    schur
    _direct
    solve
    certificates
    problem
    _triangular
    optimizers
    ground_truth
    _base
"""
DEPTH = {p: k for k, line in enumerate(LAYERS.splitlines()) for p in line.split()}

# Released names. They may be added to, and never taken from.
PUBLIC = {
    jt: """OPTIMIZERS CPResult Cluster Comparison ConvergenceWarning EigResult
        GaussNewton GroundTruth Iteration Jacobi JointTriangularization LeastSquares
        Linearization
        Result SchurResult Status Trace UnitaryGroup batch certificates compare cost cp
        euclidean_gradient euclidean_hessian joint_eig joint_schur plot
        register_optimizer solve tensor""",
    jt.certificates: """APosteriori APosterioriBound APriori APrioriBound Bound
        CallbackFailure Certificate CertificateError
        Convergence ConvergenceCertificate Enclosure
        EnclosureBound LocalMinimum LocalMinimumCertificate Sharp estimate_sigma
        predicted_perturbation""",
    jt.tensor: """APosterioriComponents APrioriComponentBound APrioriComponents
        CPResult ComponentBound ObservableProblem TensorTruth cp observable_matrices""",
    jt.batch: "EigResults SchurResults joint_eig joint_schur",
    jt.plot: "bounds convergence eigenvalues matrices",
}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jtri_manopt"):
            yield from node.module.split(".")[1:2] or [a.name for a in node.names]


def test_imports_run_down_the_layers():
    edges = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), target)
        for path in PACKAGE.rglob("*.py")
        if path.name != "typed.py"  # Only a type checker follows its imports.
        for target in imported_parts(path)
    }
    assert ("schur", "_triangular") in edges
    assert [(a, b) for a, b in edges if a != b and DEPTH[a] >= DEPTH[b]] == []


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names_are_fixed_and_documented(module):
    assert sorted(module.__all__) == sorted(PUBLIC[module].split())
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in module.__all__:
        assert inspect.getdoc(getattr(module, name)) or name == "OPTIMIZERS"
        assert re.search(rf"`(\w+\.)?{name}[`(]", manual), name


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("eig", "Cluster EigResult joint_eig"),
        ("schur", "joint_schur"),
        ("solve", "SchurResult solve"),
        ("ground_truth", "GroundTruth"),
    ],
)
def test_released_import_paths(module, names):
    found = importlib.import_module(f"jtri_manopt.{module}")
    assert all(getattr(found, name) is getattr(jt, name) for name in names.split())


def test_each_folder_offers_its_names_in_one_place():
    # The two public namespaces cannot offer private names through their __init__.
    doors = {"certificates._callbacks", "tensor._cp.model"}
    doors |= {"_triangular.stacks", "_triangular.verdicts"}
    for path in PACKAGE.glob("*/**/*.py"):
        own = path.relative_to(PACKAGE).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jtri_"):
                parts = node.module.split(".")[1:]
                if len(parts) > 1 and parts[0] not in (own, "_base"):
                    assert ".".join(parts) in doors, path

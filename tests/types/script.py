"""A user's script, which mypy and pyright check in .ci/run."""

# pyright: reportUnnecessaryTypeIgnoreComment=true

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymanopt.optimizers import TrustRegions
from typing_extensions import assert_type

import jtri_manopt as jt
from jtri_manopt import certificates as cert

matrices = np.array([[[2.0, 1], [0, 3]], [[0, 5], [0, 5]]])
problem = jt.JointTriangularization(matrices)

result = assert_type(
    jt.solve(problem, certificates=[cert.Enclosure(0)]), jt.SchurResult
)
assert_type(result.eigenvalues, NDArray[Any])
assert_type(result.cost, float)
assert_type(result.certificates["enclosure"], cert.EnclosureBound)
assert_type(jt.GaussNewton().run(problem), jt.SchurResult)
assert_type(problem.result(TrustRegions().run(problem)), jt.SchurResult)
assert_type(jt.joint_schur(matrices, order=result), jt.SchurResult)
assert_type(jt.compare(problem)["jacobi"].result, jt.SchurResult)

eig = jt.joint_eig(matrices, order=result, certificates=[cert.Sharp(0)])
assert_type(eig.certificates["sharp"].radius, NDArray[Any])
assert_type(cert.Enclosure(0)(problem, eig).require(radius=1), cert.EnclosureBound)
assert_type(cert.APosteriori(0)(problem, result), cert.APosterioriBound)
assert_type(eig.to_dict(), dict[str, Any])


def slips() -> None:
    # Both checkers fail on an ignore that is not needed, so each must see these.
    print(result.eigenvaluez)  # type: ignore[attr-defined]
    print(eig.eigenvaluez)  # type: ignore[attr-defined]
    print(result.certificates["enclosure"].radiuz)  # type: ignore[attr-defined]

"""NIST's certified regression problems: ``python -m benchmarks.nist FOLDER``.

The folder holds the ``.dat`` files of NIST's Statistical Reference Datasets for
nonlinear regression. Each has two starts.
"""

import re
import sys
import warnings
from pathlib import Path

import autograd
import autograd.numpy as np
import scipy.optimize
from pymanopt.manifolds import Euclidean

import jtri_manopt as jt
from benchmarks.common import print_table


def _rational(b, x):
    powers = x[:, None] ** np.arange(len(b) // 2 + 1)
    return powers @ b[: len(b) // 2 + 1] / (1 + powers[:, 1:] @ b[len(b) // 2 + 1 :])


def _peaks(b, x):
    peaks = (b[k] * np.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * np.exp(-b[1] * x) + sum(peaks)


def _cycles(b, x):
    angles = 2 * np.pi * x[:, None] / np.array([12, b[3], b[6]])
    return b[0] + np.cos(angles) @ b[1::3] + np.sin(angles) @ b[2::3]


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD|Misra1a": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "Chwirut.": lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss.": _peaks,
    "Hahn1|Kirby2|Thurber": _rational,
    "Lanczos.": lambda b, x: np.exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + np.exp(-x[:, None] * b[3:]) @ b[1:3],
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * np.exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
}


def read(path):
    """Return a file's residual function, its starts and the certified cost."""
    text = path.read_text(encoding="ascii")
    model = next(f for name, f in MODELS.items() if re.fullmatch(name, path.stem))
    starts = np.array(re.findall(r"b\d+ *= +(\S+) +(\S+)", text), float).T
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    certified = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
    return (lambda b: model(b, *x) - y), starts, certified


def is_certified(cost, certified):
    """Test for six digits of the certified sum, or for rounding level."""
    return bool(cost <= certified * (1 + 1e-6) + 1e-24)


def runs(folder):
    """Yield each run's name, residuals, start and certified cost."""
    for path in sorted(folder.glob("*.dat")):
        residuals, starts, certified = read(path)
        for number, start in enumerate(starts, 1):
            yield f"{path.stem}, start {number}", residuals, start, certified


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name, residuals, start, certified in runs(Path(sys.argv[1])):
        problem = jt.LeastSquares(Euclidean(len(start)), residuals)
        ours = jt.solve(problem, initial_point=start)
        theirs = scipy.optimize.least_squares(
            residuals, start, autograd.jacobian(residuals), ftol=1e-14, gtol=1e-14
        )
        rows.append(
            {
                "run": name,
                "status": f"{ours.status} after {ours.iterations}",
                "ours": is_certified(ours.cost, certified),
                "SciPy": is_certified(2 * theirs.cost, certified),
            }
        )
    print_table("Runs that one missed", [r for r in rows if not r["ours"] * r["SciPy"]])
    totals = {key: sum(row[key] for row in rows) for key in ("ours", "SciPy")}
    print_table(f"Solved of {len(rows)}", [totals])

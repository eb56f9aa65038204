"""Drop each term of the proof from the code: ``python -m benchmarks.proof_mutations``.

Name parts of the proof to run only those. The exit status is 1 if the proof's tests
miss a change.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# For each part of the proof, the text to replace and its replacement.
MUTATIONS = {
    "rounding": [
        ("2 * (size + 2) * EPS", "0 * EPS"),
        ("value * (1 + self.slack)", "value"),
        ("value * (1 - self.slack)", "value"),
        (" + UNDERFLOW", ""),
        (" - UNDERFLOW", ""),
        ("computed + self.product", "computed + 0"),
        ("square + self.product", "square"),
    ],
    "eigenbasis": [
        ("up(radius + slip)", "up(radius)"),
        ("* scale + tiny", "* scale"),
        ("/ scale + slip", "/ scale"),
        ("(radius + tiny) /", "radius /"),
        ("defect < 0.5", "defect < 1e9"),
        ("defect / (1 - defect)", "defect"),
        ("(1 + excess) * computed_norm", "computed_norm"),
        (" + excess * computed_norm", ""),
        ("3 * rounding.product", "2 * rounding.product"),
        ("(1 + excess) * products", "products"),
        ("+ excess * rounding.norm", "+ 0 * rounding.norm"),
        ("self.norm * self.inverse_norm * family", "family"),
        ("self.rest_norms + noise", "noise"),
        ("noise + self.errors", "noise"),
    ],
    "theorems": [
        (" - blur", ""),
        ("np.minimum(members + 1, size)", "2"),
        ("(1 + np.sqrt(constants))", "2.01"),
        ("reach / rounding.down(gaps - reach)", "reach / gaps"),
        ("[:, None] / cosine", "[:, None] + 0 * cosine"),
        ("up(sine / cosine)", "up(sine / 1e9)"),
        (" + basis.norm * tilts", ""),
        ("errors * (1 + tilts)", "errors"),
        ("rest_rows * tilts + ", ""),
        ("basis.row_norms * noise + slip", "noise + slip"),
        ("basis.row_norms * noise + slip", "basis.row_norms * noise"),
        ("gaps - moved", "gaps"),
        ("rest_columns + ", ""),
        (" + rest_norms * tilts", ""),
        ("basis.inverse_norm * noise + slip", "noise + slip"),
        ("basis.inverse_norm * noise + slip", "basis.inverse_norm * noise"),
        ("np.minimum(radius, nearness)", "radius"),
        ("spread + nearness", "nearness"),
        ("ratio / (1 - ratio)", "ratio"),
        ("parts.gaps - parts.reach", "parts.gaps"),
    ],
    "displacement": [
        ("gaps.conj() /", "gaps /"),
        ("(inverse @ adjoint(inverse)).T", "(inverse @ adjoint(inverse))"),
        ("@ overlaps.T", "@ overlaps"),
        ("12 * rounding.product", "0"),
        ("mix * basis.rest", "mix * 0"),
        ("2 * tilt + ", ""),
        ("2 * basis.excess + ", ""),
        ("basis.excess + rounding.slack", "basis.excess"),
        ("norm(weights * basis.errors) + ", ""),
        ("rounding.slack * tilt", "0"),
        ("first_order + condition", "condition"),
        ("condition * rest", "rest"),
        ("condition * tilt", "tilt"),
    ],
    "distance": [
        ("rounding.defect(adjoint(point), point)", "0"),
        ("slack += rounding.product", "slack += 0"),
        ("rounding.norm(np.tril(adjoint(point) @ vectors, -1)) + ", ""),
        ("leftover * basis.inverse_norm", "leftover"),
        ("loss + moved", "moved"),
        ("loss + moved", "loss"),
        (" / (1 - loss)", ""),
        ("-np.sqrt(2) * np.log1p(-turn)", "np.sqrt(2) * turn"),
    ],
    "sums": [(" + (count + 2) * EPS", ""), ("self.product + (count", "(count")],
    "contraction": [
        ("np.sqrt(2) * (step", "(step"),
        ("step + noise / smallest", "noise / smallest"),
        ("step + noise / smallest", "step"),
        ("linear + quadratic * alpha)", "quadratic * alpha)"),
        ("linear + quadratic * alpha)", "linear)"),
        ("room > 0", "True"),
        ("min(alpha, up(constant / room))", "up(constant / room)"),
        ("defect * (2 + defect) + ", ""),
        ("(2 + defect)", "2"),
        (" + products", ""),
        (" * (1 + defect)", ""),
        ("family.levels + slip", "slip"),
        ("(family.norms > 2 * errors)", "1"),
        ("adjoint(triangles) @ triangles + ", ""),
        (" + triangles @ adjoint(triangles)", ""),
        ("2 * rounding.summed * norm**2", "0"),
        ("np.sqrt(2 * (rounding", "np.sqrt((rounding"),
    ],
    "least_squares": [
        ("size * (size - 1) // 2, count", "size, count"),
        ("norm(factor @ adjoint(factor) - shifted)", "0"),
        ("rounding.product * norm(factor) ** 2 + ", ""),
        (" + rounding.eps * norm(shifted)", ""),
        ("blur + misfit", "misfit"),
        ("not least > 0", "False"),
        ("norm(gram @ step - slope) + ", ""),
        (" + rounding.summed * jacobian_norm * residual", ""),
        ("(blur + rounding.product", "(rounding.product"),
        (" + rounding.product * norm(gram)", ""),
        ("norm(step) + leftover", "leftover"),
    ],
    "pairing": [
        ("on_value * levels + floors", "on_value * levels"),
        ("on_vector * levels + floors", "on_vector * levels"),
        (" + norm(weights * floors)", ""),
        ("(weights * levels).max()", "(weights * levels).min()"),
        ("2 / gaps", "1 / gaps"),
        ("up(rest_terms + largest**2", "up(largest**2"),
        (" + largest**2 * slip", ""),
        ("slip + on_family * vectors * inverse", "slip"),
        ("inverse * basis.column_norms", "inverse"),
        ("vectors * basis.row_norms", "vectors"),
        (" + largest * slip", ""),
        ("couplings.mean(axis=0) + spread", "couplings.mean(axis=0)"),
        ("(couplings[0] - couplings[1]) / 2", "0"),
        ("room - couplings", "room"),
        ("(on_value + on_vector)", "on_vector"),
        ("inverse * left", "inverse * right"),
        ("rest_rows * right", "0"),
        ("(1 + largest * right)", "1"),
        (" + vectors * right", ""),
        ("2 * (1 - moved)", "2.0"),
        ("rest, rest.swapaxes(1, 2)", "rest, rest"),
        (" + basis.excess * inverse[j]", ""),
        ("lengths[:, None] + lengths", "lengths[:, None]"),
    ],
}
# The source file and the test file of a part, where they are not the "proof" pair.
FILES = {
    "pairing": ("pairing", "pairing"),
    "sums": ("proof", "contraction"),
    "contraction": ("contraction", "contraction"),
    "least_squares": ("contraction", "contraction"),
}


def missed(copy, name):
    """Yield the changes to one part, made in a copy, that no test notices."""
    module, tested = FILES.get(name, ("proof", "proof"))
    tests = [sys.executable, "-B", "-m", "pytest", "-qx"]
    tests.append(f"tests/certificates/test_{tested}.py")
    subprocess.run(tests, cwd=copy, capture_output=True, check=True)
    path = copy / "jtri_manopt" / "certificates" / f"_{module}.py"
    source = path.read_text(encoding="utf-8")
    for old, new in MUTATIONS[name]:
        path.write_text(source.replace(old, new), encoding="utf-8")
        if subprocess.run(tests, cwd=copy, capture_output=True).returncode != 1:
            yield f"{name}: {old!r} to {new!r}"
    path.write_text(source, encoding="utf-8")


if __name__ == "__main__":
    names = sys.argv[1:] or list(MUTATIONS)
    with tempfile.TemporaryDirectory() as folder:
        for part in ("jtri_manopt", "tests", "benchmarks"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        unnoticed = [change for name in names for change in missed(Path(folder), name)]
    total = sum(len(MUTATIONS[name]) for name in names)
    print(f"Unnoticed: {len(unnoticed)} of {total}", *unnoticed, sep="\n")
    sys.exit(bool(unnoticed))

"""Drop each term of the proof from the code: ``python -m benchmarks.proof_mutations``.

The exit status is 1 if the proof's tests miss a change.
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
        ("rounding.defect(adjoint(point), point)", "0"),
        ("slack += rounding.product", "slack += 0"),
        ("rounding.norm(np.tril(adjoint(point) @ vectors, -1)) + ", ""),
        ("basis.norm * tilt)", "tilt)"),
        (" * basis.inverse_norm / (1 - loss)", " / (1 - loss)"),
        (" / (1 - loss)", ""),
        ("-np.sqrt(2) * np.log1p(-turn)", "np.sqrt(2) * turn"),
    ],
}


def missed(copy):
    """Yield the changes, made in a copy of the project, that no test notices."""
    tests = [
        sys.executable,
        "-B",
        "-m",
        "pytest",
        "-qx",
        "tests/certificates/test_proof.py",
    ]
    subprocess.run(tests, cwd=copy, capture_output=True, check=True)
    path = copy / "jtri_manopt" / "certificates" / "_proof.py"
    source = path.read_text(encoding="utf-8")
    for name, changes in MUTATIONS.items():
        for old, new in changes:
            path.write_text(source.replace(old, new), encoding="utf-8")
            if subprocess.run(tests, cwd=copy, capture_output=True).returncode != 1:
                yield f"{name}: {old!r} to {new!r}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in ("jtri_manopt", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        unnoticed = list(missed(Path(folder)))
    total = sum(map(len, MUTATIONS.values()))
    print(f"Unnoticed: {len(unnoticed)} of {total}", *unnoticed, sep="\n")
    sys.exit(bool(unnoticed))

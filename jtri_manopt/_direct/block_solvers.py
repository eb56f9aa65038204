"""Scale and reduce: the two ways to solve one block, on its own scale."""

from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    cluster_means,
    matching,
    patternless,
)
from jtri_manopt._direct.blocks import Blocks
from jtri_manopt._direct.commutators import (
    EntryNoise,
    entry_noise,
    regular_mixture,
)
from jtri_manopt._direct.form import Form, all_coupled
from jtri_manopt._direct.slices import OVERSTATED, Slices
from jtri_manopt._direct.spectrum import find_spectrum
from jtri_manopt._triangular import (
    EXACT,
    ROUNDING,
    Family,
    SchurModel,
    default_start,
    full_balance,
    pencil_balance,
    verdicts,
)
from jtri_manopt.solve import Runner

# A fit converges quadratically once it is near the flag.
_FITTING_STEPS = 30
# A block has fewer entries than the whole to tell its noise by, so it may show this
# many times the noise of the whole.
_BLOCK_MARGIN = 10


class Balance(NamedTuple):
    """Powers of two, (m,) each, to multiply a block's rows and columns by."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, block: Slices) -> "Balance":
        """Return the factors that even out the errors of the entries."""
        if not block.is_standard:
            return cls(*pencil_balance(block.errors))
        columns = full_balance(block.errors[:-1])
        return cls(1 / columns, columns)

    @classmethod
    def identity(cls, size: int) -> "Balance":
        """Return the factors that change nothing."""
        return cls(np.ones(size), np.ones(size))

    @property
    def is_uniform(self) -> bool:
        """Whether all rows are treated alike, and all columns."""
        return not (np.ptp(self.rows) or np.ptp(self.columns))

    def applied_to(self, block: Slices) -> tuple[Slices, Array]:
        """Return the block balanced and of size 1, and its values' units, (N, 1)."""
        return block.times(np.outer(self.rows, self.columns)).normalized()

    def undone_in(self, form: Form, units: Array) -> Blocks:
        """Return the form of the balanced block as that of the block itself."""
        scales = np.outer(self.columns, np.abs(form.right).max(axis=0))
        form = form.in_units(units)._replace(
            right=self.columns[:, None] * form.right, left=form.left * self.rows
        )
        return Blocks(form, scales)


def solve_commuting(
    block: Slices, balance: Balance, relative: float, rng: np.random.Generator
) -> Blocks | None:
    """Solve a block that commutes, to within rounding or the ``relative`` noise."""
    slices, units = balance.applied_to(block)
    if slices.count == 1:
        regular_mixture(slices)  # It refuses a singular pencil.
        return balance.undone_in(find_spectrum(slices, rng), units)

    noise = _noise_beyond_double_precision(slices)
    if noise.level > max(EXACT, _BLOCK_MARGIN * relative):
        return None
    share = max(noise.relative, relative)
    if share == 0:
        return balance.undone_in(find_spectrum(slices, rng), units)

    # Only the tests for repeats want overstated errors; the user gets true ones.
    added = np.hypot(share * np.abs(slices.entries), noise.even)
    _, true_excess = _with_noise(slices, added)
    overstated, excess = _with_noise(slices, OVERSTATED * added)
    form = find_spectrum(overstated, rng)
    form = form._replace(errors=form.errors * (true_excess / excess))
    return balance.undone_in(form, units)._replace(noise_excess=excess)


def solve_noncommuting(
    block: Slices, balance: Balance, rng: np.random.Generator
) -> Blocks | None:
    """Triangularize exact matrices that do not commute; they allow only some flags."""
    slices, units = balance.applied_to(block)
    family = Family(slices.entries[:-1])
    if not family.commutator_noise.is_exactly_nilpotent:
        return None
    model = _exact_fit(family, rng)
    if model is None:
        return None
    flag = model.point
    diagonals = family.diagonals(flag)
    # The residual shows noise in the last digits, which the commutators cannot.
    noise = family.scale * (model.cost / family.freedom) ** 0.5
    slices, excess = _with_noise(slices, np.full(slices.errors.shape, noise))

    # A generic mixture has the family's multiplicities, and commutes with itself.
    weights = patternless(family.count)
    mixture = find_spectrum(slices.mixed(weights), rng)
    order = matching(mixture.eigenvalues, (weights @ diagonals)[None])
    is_same = mixture.labels[order, None] == mixture.labels[order]
    labels = is_same.argmax(axis=0)
    form = Form(
        eigenvalues=cluster_means(diagonals, labels),
        errors=np.repeat(mixture.errors[:, order], family.count, axis=0),
        labels=labels,
        unmerged=diagonals,
        right=flag,
        left=adjoint(flag),
        coupled=all_coupled(family.size),
    )
    return balance.undone_in(form, units)._replace(noise_excess=excess, commute=False)


def _with_noise(slices: Slices, noise: Array) -> tuple[Slices, float]:
    """Add noise, (N + 1, m, m), to the errors; return by what factor they grow too."""
    is_inexact = slices.errors.any(axis=(1, 2), keepdims=True)
    errors = np.hypot(slices.errors, noise * is_inexact)  # An exact B stays exact.
    excess = float(np.linalg.norm(errors) / np.linalg.norm(slices.errors))
    return Slices(slices.entries, errors), excess


def _noise_beyond_double_precision(slices: Slices) -> EntryNoise:
    """Count single precision as noise, which only the whole input can excuse."""
    errors = np.minimum(slices.errors, EXACT * np.abs(slices.entries) + ROUNDING)
    noise = entry_noise(Slices(slices.entries, errors))
    return EntryNoise() if noise is None else noise


def _exact_fit(family: Family, rng: np.random.Generator) -> SchurModel | None:
    """Return a fit that leaves only rounding; a real one if possible."""
    solver = Runner(options={"max_iterations": _FITTING_STEPS})
    fields = [family] if family.is_complex else [family, family.over_complex()]
    for field in fields:
        start, _ = default_start(field, rng)
        model = solver.polish(field, start).model
        if verdicts.is_exact(field, model):
            return model
    return None

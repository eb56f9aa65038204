"""Find the field and the basin of a scaled family, from the evidence of its noise."""

from functools import cached_property

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    orthonormal_factor,
    phase,
    squared_gaps,
    squared_modulus,
    squared_norm,
)
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import verdicts
from jtri_manopt._triangular.deflation import deflation_basis
from jtri_manopt._triangular.eigenbasis import RESOLVED, Eigenbasis
from jtri_manopt._triangular.eigenvectors import (
    eigenvalue_conditions,
    triangular_eigenvectors,
)
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.stacks import diagonals
from jtri_manopt._triangular.starts import (
    default_start,
    exact_start,
    may_depend_on_order,
)
from jtri_manopt.solve import Run, Runner

_RESTARTS = 4


def check_output(output: str) -> None:
    """Raise unless ``output`` names a field."""
    if output not in ("auto", "real", "complex"):
        raise ValueError(f"output must be 'auto', 'real' or 'complex', got {output!r}")


def in_field(family: Family, output: str) -> Family:
    """Return the family over the field that ``output`` asks for."""
    check_output(output)
    if output == "real" and family.is_complex:
        if family.matrices.imag.any():
            raise ValueError("output='real' needs real matrices, and these are complex")
        return family.replace(matrices=family.matrices.real, is_complex=False)
    return family.over_complex() if output == "complex" else family


class Search:
    """The runs that it takes to triangularize one family.

    Parameters
    ----------
    family : Family
    runner : Runner
    rng : numpy.random.Generator
    may_go_complex : bool
        Whether a real family may end on the unitary group.
    """

    def __init__(
        self,
        family: Family,
        runner: Runner,
        rng: np.random.Generator,
        may_go_complex: bool,
    ) -> None:
        self._family, self._runner, self._rng = family, runner, rng
        self._may_go_complex = may_go_complex and not (
            family.is_complex or family.is_hermitian
        )

    def directly(self) -> Run | None:
        """Return the run from an exact family's eigenvectors, if they are simple."""
        start = exact_start(self._family, self._rng, self._may_go_complex)
        return None if start is None else self._runner.run(start.family, start.point)

    def from_default_start(self) -> Run:
        """Return the best run, in the field that the data ask for."""
        family = self._family
        start, has_pairs = default_start(family, self._rng)
        # A real run on complex eigenvalues is slow, so spare it if we can.
        if (
            self._may_go_complex
            and has_pairs
            and _pencil_is_complex(family, self._rng)
            and _is_surely_complex(self._complex)
        ):
            return self._complex
        run = self._restarted(self._runner.run(family, start))
        if not self._doubts_field(run, has_pairs):
            return run
        if _fits_better(self._complex, run):
            real_start = _nearest_real_basis(self._complex.result.point)
            run = _lower(run, self._runner.run(family, real_start))
        return self._complex if _needs_complex(run, self._complex) else run

    def from_start(self, start: Array) -> Run:
        """Return the run from a user's start, unless the other field fits better."""
        run = self._runner.run(self._family, start)
        if self._doubts_field(run, has_pairs=True):
            pencil = self._rng.standard_normal(self._family.count) @ self._family.stack
            if np.linalg.eigvals(pencil).imag.any() and _needs_complex(
                run, self._complex
            ):
                return self._complex
        return run

    def _doubts_field(self, run: Run, has_pairs: bool) -> bool:
        """Test for too much residual: overall, or in the entry that a pair fills."""
        family, model = run.family, run.model
        if not self._may_go_complex or was_cut_short(run):
            return False
        return verdicts.exceeds(family, model, family.noise.triangular_variance) or (
            has_pairs and verdicts.stands_out(family, model)
        )

    @cached_property
    def _complex(self) -> Run:
        family = self._family.over_complex()
        start = default_start(family, self._rng).point
        return self._restarted(self._runner.run(family, start))

    def _restarted(self, run: Run) -> Run:
        """Try other orders of the eigenvalues, if the order can matter."""
        family, noise = run.family, run.family.noise
        for _ in range(
            _RESTARTS if family.size > 2 and may_depend_on_order(family) else 0
        ):
            is_settled = was_cut_short(run) or not verdicts.exceeds(
                family, run.model, noise.triangular_variance
            )
            if (
                is_settled
                or (start := deflation_basis(family.stack, self._rng)) is None
            ):
                break
            run = _lower(run, self._runner.run(family, start))
        return run


def was_cut_short(run: Run) -> bool:
    """Test whether the user's callback or time limit ended the run."""
    return run.result.status in (Status.CALLBACK, Status.MAX_TIME)


def _lower(first: Run, second: Run) -> Run:
    return second if second.model.cost < first.model.cost else first


def _pencil_is_complex(family: Family, rng: np.random.Generator) -> bool:
    """Test whether a pencil has imaginary parts that the noise cannot have made."""
    beta = rng.standard_normal(family.count)
    pencil = (beta / np.linalg.norm(beta)) @ family.stack
    with np.errstate(all="ignore"):
        try:
            basis = Eigenbasis(pencil[:, None], np.linalg.eig(pencil)[1])
        except np.linalg.LinAlgError:
            return False
        errors = family.noise.triangular_variance**0.5 * basis.conditions
        return bool((np.abs(basis.eigenvalues.imag) > RESOLVED * errors).any())


def _is_surely_complex(run: Run) -> bool:
    """Ask the same of the fit, whose residual also shows noise that is not white."""
    rotated = run.model.rotated
    eigenvalues = diagonals(rotated)
    variance = verdicts.residual_variance(run.family, run.model)
    variance *= verdicts.variance_ratio_limit(1, run.family.freedom)
    with np.errstate(over="ignore", invalid="ignore"):
        basis = triangular_eigenvectors(rotated, squared_gaps(eigenvalues) + variance)
        errors = variance * eigenvalue_conditions(basis) ** 2
        imaginary = squared_modulus(eigenvalues.imag).mean(axis=0)
        return bool((imaginary > RESOLVED**2 * errors).any())


def _fits_better(complex_fit: Run, real_fit: Run) -> bool:
    """Test whether the costs differ by more than noise and order can explain.

    Each order has its own χ² cost, which is given five standard deviations; a pair
    that noise has made complex adds a few variances for each matrix.
    """
    family = complex_fit.family
    allowance = 4 * family.count + 5 * (2 * family.freedom) ** 0.5
    variance = verdicts.residual_variance(family, complex_fit.model)
    return real_fit.model.cost - complex_fit.model.cost > allowance * variance


def _needs_complex(real_fit: Run, complex_fit: Run) -> bool:
    """Test whether the complex fit is better, and its imaginary parts are why."""
    imaginary = squared_norm(diagonals(complex_fit.model.rotated).imag)
    excess = real_fit.model.cost - complex_fit.model.cost
    return _fits_better(complex_fit, real_fit) and imaginary > excess / 4


def _nearest_real_basis(point: Array) -> Array:
    """Undo the columns' phases and drop what remains imaginary."""
    phases = np.sqrt(phase((point * point).sum(axis=0)))
    return orthonormal_factor((point / phases).real)

"""The runs that it takes to fit one tensor at one rank."""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, adjoint, gaussian
from jtri_manopt._base.status import Status
from jtri_manopt.optimizers import slope
from jtri_manopt.solve import Runner
from jtri_manopt.tensor._cp import start
from jtri_manopt.tensor._cp.refine import (
    SAME_COST,
    CPRun,
    ObservedTensor,
    marked_if_diverging,
    refined,
)
from jtri_manopt.tensor._products import cancellation, compress, imputed, term_overlaps

# A triangularization that only starts a refinement need not be accurate.
_ROUGH_TRIANGULARIZATION = {"max_iterations": 10, "tolerance": 1e-3}
# Starts are compared after short, rough runs. The best one is then run to the end.
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS, _FINAL_TOLERANCE = 1e-6, 100, 1e-12
# A core's residual is white noise if cost ≤ _WHITE_MARGIN · freedom · variance. The
# margin is above 1 because the core's axes were chosen for their energy.
_WHITE_MARGIN = 3.0
# After the least number of starts, the search ends once two agree on the best fit.
_LEAST_STARTS, _MOST_STARTS = 5, 10
# A few sweeps of alternating least squares bring a random start near a fit safely.
_SWEEPS = 8


class MultiStart:
    """One tensor, its core, and the starts that they give.

    ``max_iterations`` limits each Gauss-Newton run; 0 asks for the start alone.

    Attributes
    ----------
    core : ObservedTensor
        The tensor, with its gaps guessed, compressed to at most ``rank`` in each mode.
    """

    def __init__(
        self,
        data: ObservedTensor,
        rank: int,
        symmetric: bool,
        max_iterations: int,
        rng: np.random.Generator,
    ) -> None:
        self._data, self._rank, self._symmetric = data, rank, symmetric
        self._max_iterations, self._rng = max_iterations, rng
        whole = data.tensor
        if data.gaps is not None:
            whole = imputed(whole, data.gaps.mask, rank)
        core, self._bases = compress(whole, rank, symmetric)
        if not core.any():  # The leading subspaces of a sparse tensor can miss it all.
            core = np.full_like(core, EPS * data.energy**0.5)
        self.core = ObservedTensor.of(core)
        self._groupings = start.groupings(core.shape, rank)
        self._leaves_noise = False
        if not (max_iterations or self._groupings):
            raise ValueError(
                f"joint triangularization cannot show rank {rank} in this shape, so "
                "that rank needs refine=True"
            )

    def first_fit(self) -> CPRun:
        """Return the run from the first start, by way of the core if that is small."""
        data, core = self._data, self.core
        if not self._groupings:
            return self._run(data, self._random_start(data), _FINAL_TOLERANCE)
        factors, status = self._algebraic_start(0)
        if not self._max_iterations:
            fit = CPRun(data.model(self._expanded(factors)), status)
            return marked_if_diverging(fit, data.energy)
        iterations = 0
        if data.gaps is None and core.tensor.size < data.tensor.size / 2:
            fit = self._run(core, factors, _ROUGH_TOLERANCE)
            if fit.status is Status.CONVERGED:
                factors, iterations = fit.model.point, fit.iterations
                self._leaves_noise = self._is_white(fit)
        tolerance = _FINAL_TOLERANCE if self._leaves_noise else _ROUGH_TOLERANCE
        fit = self._run(data, self._expanded(factors), tolerance)
        return fit._replace(iterations=fit.iterations + iterations)

    def best_fit(self) -> CPRun:
        """Return the first fit if it leaves only noise, or else the best of several."""
        data, first = self._data, self.first_fit()
        is_settled = self._leaves_noise and first.status is Status.CONVERGED
        if not self._max_iterations or is_settled or first.is_exact:
            return first
        # The other starts work on a wider core, if that is far cheaper than the tensor.
        working, bases = data, None
        width = 3 * self._rank + 4
        wide_size = np.minimum(data.tensor.shape, width).prod()
        if data.gaps is None and wide_size < data.tensor.size / 4:
            wide, bases = compress(data.tensor, width, self._symmetric)
            working = ObservedTensor.of(wide)
        fits = [first]
        for factors in islice(self._starts(working, bases), _MOST_STARTS - 1):
            fit = self._run(working, factors, _ROUGH_TOLERANCE)
            if bases is not None:
                # Terms that diverged on a core are a poor start for the tensor.
                is_sound = fit.status is not Status.DIVERGING
                factors = _in_bases(bases, fit.model.point if is_sound else factors)
                fit = self._run(data, factors, _ROUGH_TOLERANCE)
            fits.append(fit)
            # Fits that diverge towards no error at all never agree.
            is_tiny = fit.model.cost < _ROUGH_TOLERANCE * data.energy
            is_confirmed = is_tiny or len(_tied_for_best(fits, 2)) > 1
            if fit.is_exact or (len(fits) >= _LEAST_STARTS and is_confirmed):
                break
        best = min(_tied_for_best(fits, 0.5), key=_preference)
        if best.status is Status.DIVERGING or best.is_exact:
            return best
        last = self._run(data, best.model.point, _FINAL_TOLERANCE)
        return last._replace(iterations=best.iterations + last.iterations)

    def _run(
        self, data: ObservedTensor, factors: list[Array], tolerance: float
    ) -> CPRun:
        limit = self._max_iterations
        if tolerance != _FINAL_TOLERANCE:
            limit = min(limit, _ROUGH_ITERATIONS)
        return refined(data, factors, limit, tolerance, self._rng)

    def _is_white(self, fit: CPRun) -> bool:
        """Test whether the core's residual is no stronger than what lies outside it.

        Each term must stand above all of that too, or it may be fitting the noise.
        """
        data, core = self._data, self.core
        lengths = core.tensor.shape
        freedom = core.tensor.size - self._rank * (sum(lengths) - len(lengths) + 1)
        lost_energy = data.energy - core.energy
        variance = max(lost_energy, 0) / (data.tensor.size - core.tensor.size)
        weakest = term_overlaps(fit.model.point).diagonal().min()
        is_clear = freedom > 0 and weakest > lost_energy
        return is_clear and fit.model.cost <= _WHITE_MARGIN * freedom * variance

    def _starts(
        self, working: ObservedTensor, bases: list[Array] | None
    ) -> Iterator[list[Array]]:
        """Yield the singular vectors, then algebraic and random starts in turn."""

        def on_working_tensor(factors: list[Array]) -> list[Array]:
            if bases is None:
                return factors
            return _in_bases([adjoint(basis) for basis in bases], factors)

        singular_vectors = self._bases[:1] if self._symmetric else self._bases
        yield self._random_start(working, on_working_tensor(singular_vectors))
        for number in count(1):
            if self._groupings:
                factors, _ = self._algebraic_start(number)
                yield on_working_tensor(self._expanded(factors))
            yield self._random_start(working)

    def _algebraic_start(self, number: int) -> tuple[list[Array], Status]:
        """Return factors of the core, from this number's grouping and a new mixture."""
        core, groups = self.core.tensor, self._groupings[number % len(self._groupings)]
        options = _ROUGH_TRIANGULARIZATION if self._max_iterations else {}
        runner = Runner("gauss-newton", options)
        factors, status = start.algebraic_factors(
            core, self._rank, groups, runner, self._rng
        )
        if self._symmetric:
            factors = [start.symmetric_factor(core, factors)]
        return factors, status

    def _expanded(self, factors: list[Array]) -> list[Array]:
        return _in_bases(self._bases, factors)

    def _random_start(
        self, data: ObservedTensor, columns: list[Array] | None = None
    ) -> list[Array]:
        """Return random factors, or these columns filled up, after a few sweeps."""
        tensor = data.tensor
        factors = [
            gaussian(self._rng, (length, self._rank), tensor.dtype.kind == "c")
            / length**0.5
            for length in tensor.shape
        ]
        for factor, given in zip(factors, columns or [], strict=False):
            factor[:, : given.shape[1]] = given
        factors[-1] *= 1e-3 * data.energy**0.5
        for sweep in range(_SWEEPS * tensor.ndim):
            model, mode = data.model(factors), (sweep - 1) % tensor.ndim
            factors, first = model.point, sum(tensor.shape[:mode])
            others = [adjoint(f) @ f for k, f in enumerate(factors) if k != mode]
            gradient = slope(model)[first : first + tensor.shape[mode]]
            inverse_gram = np.linalg.pinv(np.prod(others, axis=0).T, 1e-10)
            factors[mode] = factors[mode] - gradient @ inverse_gram
        return [start.symmetric_factor(tensor, factors)] if self._symmetric else factors


def _in_bases(bases: list[Array], factors: list[Array]) -> list[Array]:
    return [basis @ factor for basis, factor in zip(bases, factors, strict=False)]


def _tied_for_best(fits: list[CPRun], leeway: float) -> list[CPRun]:
    limit = (1 + leeway * SAME_COST) * min(fit.model.cost for fit in fits)
    return [fit for fit in fits if fit.model.cost <= limit or fit.is_exact]


def _preference(fit: CPRun) -> tuple[bool, float]:
    """Among fits of one cost, prefer one that has converged, and then small terms."""
    return fit.status is not Status.CONVERGED, cancellation(fit.model.point)

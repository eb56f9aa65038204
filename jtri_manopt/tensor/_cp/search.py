"""The runs that it takes to fit one tensor at one rank."""

import time
from collections.abc import Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, adjoint, gaussian
from jtri_manopt._base.status import Status
from jtri_manopt.optimizers import GaussNewton
from jtri_manopt.solve import Runner
from jtri_manopt.tensor._cp import start
from jtri_manopt.tensor._cp.refine import (
    SAME_COST,
    CPRun,
    ObservedTensor,
    marked_if_diverging,
    refined,
)
from jtri_manopt.tensor._products import (
    cancellation,
    compress,
    full_tensor,
    imputed,
    khatri_rao,
    term_overlaps,
)

# A triangularization that only starts a refinement need not be accurate.
_ROUGH_TRIANGULARIZATION = {"max_iterations": 10, "tolerance": 1e-3}
# Starts are compared after short, rough runs. The best one is then run to the end.
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS, _FINAL_TOLERANCE = 1e-6, 100, 1e-12
# A core's residual is white noise if cost ≤ _WHITE_MARGIN · freedom · variance. The
# margin is above 1 because the core's axes were chosen for their energy.
_WHITE_MARGIN = 3.0
# After the least number of starts, the search ends once three agree on the best fit.
_LEAST_STARTS, _MOST_STARTS = 4, 12
# Fits of noise never agree. They get the work of about five runs of alternating least
# squares, after which further starts were measured to gain some 0.1% of the error.
_NOISE_ITERATIONS = 60
# A few sweeps of alternating least squares bring a random start near a fit safely.
_SWEEPS = 8
# Up to this width a core's size hardly adds to the time of a step.
_FREE_WIDTH = 40


class MultiStart:
    """One tensor, its core, and the starts that they give.

    ``max_iterations`` limits each Gauss-Newton run; 0 asks for the start alone. All
    runs end at ``deadline``, a time of `time.perf_counter`.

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
        deadline: float,
        rng: np.random.Generator,
    ) -> None:
        self._deadline = deadline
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
        if not (max_iterations or self._groupings):
            raise ValueError(
                f"joint triangularization cannot show rank {rank} in this shape, so "
                "that rank needs refine=True"
            )

    def best_fit(self, starts: int | None) -> CPRun:
        """Return the best fit from so many starts; by default, from as many as pay."""
        data, core = self._data, self.core
        if not self._groupings:
            factors = self._random_start(data)
        else:
            factors, status = self._algebraic_start(0)
            if not self._max_iterations:
                fit = CPRun(data.model(self._expanded(factors)), status)
                return marked_if_diverging(fit, data.energy)
            if data.gaps is None and core.tensor.size < data.tensor.size / 2:
                fit = self._run(core, factors, _ROUGH_TOLERANCE, np.inf)
                # Terms that diverged on so small a core are a poor start.
                if fit.status is Status.CONVERGED:
                    factors = fit.model.point
                    if starts is None and self._is_white(fit):
                        last = self._finished(fit, self._expanded(factors))
                        if last.status is Status.CONVERGED:
                            return last
            factors = self._expanded(factors)

        # The starts are compared on a wider core, if that is far cheaper.
        working, bases = data, None
        width = max(3 * self._rank + 4, _FREE_WIDTH)
        wide_size = np.minimum(data.tensor.shape, width).prod()
        if data.gaps is None and wide_size < data.tensor.size / 4:
            wide, bases = compress(data.tensor, width, self._symmetric)
            working = ObservedTensor.of(wide)
        best = self._best_of(working, self._starts(factors, working, bases), starts)
        if bases is not None:
            factors = _in_bases(bases, best.model.point)
            if best.status is Status.DIVERGING:  # Sweeps hardly grow the terms.
                factors = self._random_start(data, factors)
            return self._finished(best, factors)
        if best.status is Status.DIVERGING or best.is_exact:
            return best
        return self._finished(best, best.model.point)

    def _best_of(
        self, data: ObservedTensor, starts: Iterator[list[Array]], count: int | None
    ) -> CPRun:
        fits: list[CPRun] = []
        for factors in islice(starts, count or _MOST_STARTS):
            least = min((fit.model.cost for fit in fits), default=np.inf)
            fits.append(fit := self._run(data, factors, _ROUGH_TOLERANCE, least))
            is_enough = count is None and self._has_searched_enough(fits)
            if is_enough or fit.is_exact or time.perf_counter() > self._deadline:
                break
        return min(_tied_for_best(fits, 0.5), key=_preference)

    def _has_searched_enough(self, fits: list[CPRun]) -> bool:
        best = min((fit.model for fit in fits), key=lambda model: model.cost)
        if sum(fit.iterations for fit in fits) >= _NOISE_ITERATIONS and best.fits_noise:
            return True
        # Fits that diverge towards no error at all never agree.
        is_tiny = fits[-1].model.cost < _ROUGH_TOLERANCE * self._data.energy
        is_confirmed = is_tiny or len(_tied_for_best(fits, 2)) > 2
        return len(fits) >= _LEAST_STARTS and is_confirmed

    def _finished(self, fit: CPRun, factors: list[Array]) -> CPRun:
        """Go on from a rough fit's factors to the optimum of the full tensor."""
        last = self._run(self._data, factors, _FINAL_TOLERANCE)
        return last._replace(iterations=fit.iterations + last.iterations)

    def _run(
        self,
        data: ObservedTensor,
        factors: list[Array],
        tolerance: float,
        rival_cost: float | None = None,
    ) -> CPRun:
        limit = self._max_iterations
        if tolerance != _FINAL_TOLERANCE:
            limit = min(limit, _ROUGH_ITERATIONS)
        optimizer = partial(
            GaussNewton,
            verbosity=0,
            max_time=self._deadline - time.perf_counter(),
            max_iterations=limit,
            max_cost_evaluations=100 * limit + 1,
            tolerance=tolerance,
        )
        return refined(data, factors, optimizer, self._rng, rival_cost)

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
        self, first: list[Array], working: ObservedTensor, bases: list[Array] | None
    ) -> Iterator[list[Array]]:
        """Yield the first, the singular vectors, then algebraic and random starts."""

        def on_working_tensor(factors: list[Array]) -> list[Array]:
            if bases is None:
                return factors
            return _in_bases([adjoint(basis) for basis in bases], factors)

        yield on_working_tensor(first)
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
        seconds = max(self._deadline - time.perf_counter(), 0)
        runner = Runner("gauss-newton", {**options, "max_time": seconds})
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
        filled = tensor
        for sweep in range(_SWEEPS * tensor.ndim):
            if sweep and time.perf_counter() > self._deadline:
                break
            mode = (sweep - 1) % tensor.ndim
            others = [factor.conj() for k, factor in enumerate(factors) if k != mode]
            gram = np.prod([adjoint(other) @ other for other in others], axis=0)
            unfolding = np.moveaxis(filled, mode, 0).reshape(tensor.shape[mode], -1)
            factors[mode] = (
                unfolding @ khatri_rao(*others) @ np.linalg.pinv(gram, 1e-10)
            )
            if data.gaps is not None:
                filled = np.where(data.gaps.mask, full_tensor(factors), tensor)
        return [start.symmetric_factor(tensor, factors)] if self._symmetric else factors


def _in_bases(bases: list[Array], factors: list[Array]) -> list[Array]:
    return [basis @ factor for basis, factor in zip(bases, factors, strict=False)]


def _tied_for_best(fits: list[CPRun], leeway: float) -> list[CPRun]:
    limit = (1 + leeway * SAME_COST) * min(fit.model.cost for fit in fits)
    return [fit for fit in fits if fit.model.cost <= limit or fit.is_exact]


def _preference(fit: CPRun) -> tuple[bool, float]:
    """Among fits of one cost, prefer one that has converged, and then small terms."""
    return fit.status is not Status.CONVERGED, cancellation(fit.model.point)

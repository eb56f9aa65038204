"""The runs that it takes to fit one tensor at one rank."""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, adjoint, gaussian
from jtri_manopt._base.status import Status
from jtri_manopt.optimizers import slope
from jtri_manopt.solve import Runner
from jtri_manopt.tensor._cp import start
from jtri_manopt.tensor._cp.refine import SAME_COST, Data, Fit, judged, refined
from jtri_manopt.tensor._products import cancellation, compress, imputed, term_overlaps

# Options for the stages that only prepare the next one.
_ROUGH_TRIANGULARIZATION = {"max_iterations": 10, "tolerance": 1e-3}
_ROUGH, _FINE, _SCOUTING_STEPS = 1e-6, 1e-12, 100
# The core's axes were chosen for their energy, so even white noise is this much
# stronger within it.
_WHITE = 3.0
# After the first number of starts, the search ends once two agree on the best fit.
_LEAST_STARTS, _MOST_STARTS = 5, 10
# Alternating least squares takes a blind start near a fit, and never far off.
_SWEEPS = 8


class Search:
    """One tensor, its core, and the starts that they give.

    ``limit`` bounds the Gauss-Newton steps of a run; 0 asks for the start alone.

    Attributes
    ----------
    core : Data
        The tensor, with its gaps guessed, compressed to at most ``rank`` in each mode.
    """

    def __init__(
        self,
        data: Data,
        rank: int,
        symmetric: bool,
        limit: int,
        rng: np.random.Generator,
    ) -> None:
        self._data, self._rank, self._symmetric = data, rank, symmetric
        self._limit, self._rng, whole = limit, rng, data.tensor
        if data.gaps is not None:
            whole = imputed(whole, data.gaps.mask, rank)
        core, self._bases = compress(whole, rank, symmetric)
        if not core.any():  # The leading subspaces of a sparse tensor can miss it all.
            core = np.full_like(core, EPS * data.energy**0.5)
        self.core, self._groupings = Data.of(core), start.groupings(core.shape, rank)
        self._leaves_noise = False
        if not (limit or self._groupings):
            raise ValueError(
                f"joint triangularization cannot show rank {rank} in this shape, so "
                "that rank needs refine=True"
            )

    def first_fit(self) -> Fit:
        """Return the run from the first start, by way of the core if that is small."""
        data, core = self._data, self.core
        if not self._groupings:
            return self._run(data, self._blind(data), _FINE)
        factors, status = self._algebraic(0)
        if not self._limit:
            return judged(Fit(data.model(self._expanded(factors)), status), data.energy)
        iterations = 0
        if data.gaps is None and core.tensor.size < data.tensor.size / 2:
            fit = self._run(core, factors, _ROUGH)
            if fit.status is Status.CONVERGED:
                factors, iterations = fit.model.point, fit.iterations
                self._leaves_noise = self._is_white(fit)
        tolerance = _FINE if self._leaves_noise else _ROUGH
        fit = self._run(data, self._expanded(factors), tolerance)
        return fit._replace(iterations=fit.iterations + iterations)

    def best_fit(self) -> Fit:
        """Return the first fit if it leaves only noise, or else the best of several."""
        data, first = self._data, self.first_fit()
        is_settled = self._leaves_noise and first.status is Status.CONVERGED
        if not self._limit or is_settled or first.is_exact:
            return first
        # A wider core than the first stands in for the tensor, at far less cost.
        stage, bases = data, None
        width = 3 * self._rank + 4
        if (
            data.gaps is None
            and np.minimum(data.tensor.shape, width).prod() < data.tensor.size / 4
        ):
            wide, bases = compress(data.tensor, width, self._symmetric)
            stage = Data.of(wide)
        fits = [first]
        for factors in islice(self._starts(stage, bases), _MOST_STARTS - 1):
            fit = self._run(stage, factors, _ROUGH)
            if bases is not None:
                # Terms that diverged on a core are a poor start for the tensor.
                is_sound = fit.status is not Status.DIVERGING
                factors = _times(bases, fit.model.point if is_sound else factors)
                fit = self._run(data, factors, _ROUGH)
            fits.append(fit)
            # Fits that diverge towards no error at all never agree.
            agree = len(_tied(fits, 2)) > 1 or fit.model.cost < _ROUGH * data.energy
            if fit.is_exact or (len(fits) >= _LEAST_STARTS and agree):
                break
        best = min(_tied(fits, 0.5), key=_preference)
        if best.status is Status.DIVERGING or best.is_exact:
            return best
        last = self._run(data, best.model.point, _FINE)
        return last._replace(iterations=best.iterations + last.iterations)

    def _run(self, data: Data, factors: list[Array], tolerance: float) -> Fit:
        limit = self._limit if tolerance == _FINE else min(self._limit, _SCOUTING_STEPS)
        return refined(data, factors, limit, tolerance, self._rng)

    def _is_white(self, fit: Fit) -> bool:
        """Test whether the core's residual is no stronger than what lies outside it.

        Each term must stand above all of that too, or it may be fitting the noise.
        """
        data, core = self._data, self.core
        lengths = core.tensor.shape
        freedom = core.tensor.size - self._rank * (sum(lengths) - len(lengths) + 1)
        outside = max(data.energy - core.energy, 0) / (
            data.tensor.size - core.tensor.size
        )
        weakest = term_overlaps(fit.model.point).diagonal().min()
        is_clear = freedom > 0 and weakest > data.energy - core.energy
        return is_clear and fit.model.cost <= _WHITE * freedom * outside

    def _starts(self, stage: Data, bases: list[Array] | None) -> Iterator[list[Array]]:
        """Yield the singular vectors, then algebraic and random starts in turn."""

        def on_stage(factors: list[Array]) -> list[Array]:
            return factors if bases is None else _times([*map(adjoint, bases)], factors)

        yield self._blind(
            stage, on_stage(self._bases[: 1 if self._symmetric else None])
        )
        for number in count(1):
            if self._groupings:
                yield on_stage(self._expanded(self._algebraic(number)[0]))
            yield self._blind(stage)

    def _algebraic(self, number: int) -> tuple[list[Array], Status]:
        """Return factors of the core, from this number's grouping and a new mixture."""
        core, groups = self.core.tensor, self._groupings[number % len(self._groupings)]
        runner = Runner("gauss-newton", _ROUGH_TRIANGULARIZATION if self._limit else {})
        factors, status = start.algebraic_factors(
            core, self._rank, groups, runner, self._rng
        )
        return [
            start.symmetric_factor(core, factors)
        ] if self._symmetric else factors, status

    def _expanded(self, factors: list[Array]) -> list[Array]:
        return _times(self._bases, factors)

    def _blind(self, data: Data, columns: list[Array] | None = None) -> list[Array]:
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
            factors[mode] = factors[mode] - gradient @ np.linalg.pinv(
                np.prod(others, axis=0).T, 1e-10
            )
        return [start.symmetric_factor(tensor, factors)] if self._symmetric else factors


def _times(bases: list[Array], factors: list[Array]) -> list[Array]:
    return [basis @ factor for basis, factor in zip(bases, factors, strict=False)]


def _tied(fits: list[Fit], leeway: float) -> list[Fit]:
    limit = (1 + leeway * SAME_COST) * min(fit.model.cost for fit in fits)
    return [fit for fit in fits if fit.model.cost <= limit or fit.is_exact]


def _preference(fit: Fit) -> tuple[bool, float]:
    """Among fits of one cost, prefer one that has converged, and then small terms."""
    return fit.status is not Status.CONVERGED, cancellation(fit.model.point)

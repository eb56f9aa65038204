"""Lemma I of docs/proofs.md: the bounds that random noise keeps, at a confidence."""

import math

from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array
from jtri_manopt.certificates._bound import NoiseLevel
from jtri_manopt.certificates._frame import Frame
from jtri_manopt.certificates._pairing import NoiseShares

# The shares of the risk. Most goes to the term that sets the radii for small noise.
_ON_VALUE, _ON_VECTOR, _ON_FAMILY, _ON_NORM = 0.7, 0.1, 0.1, 0.1
# This covers the rounding of the shares and of a limit.
_UPWARDS = 1 + 1e-12


class RandomNoise(NoiseLevel):
    """Independent entries of a given deviation. Its levels are Frobenius bounds."""

    _argument = "noise"

    def __init__(self, noise: ArrayLike, confidence: float, estimated: bool) -> None:
        super().__init__(noise, estimated)
        self.confidence = checks.as_level(confidence, "confidence")
        if not 0 < self.confidence < 1:
            raise ValueError(
                f"confidence must lie strictly between 0 and 1, got {confidence}"
            )

    @property
    def assumption(self) -> str:
        if self.estimated:
            return super().assumption
        return (
            "the noise has independent Gaussian or sub-Gaussian entries of mean zero "
            "and scale at most noise; the bounds then fail with a probability of at "
            f"most {1 - self.confidence:.3g}"
        )

    def levels(self, frame: Frame) -> tuple[Array, Array]:
        bounds = super().levels(frame)[1] * self._on_norm(frame)
        return self._marked(bounds.copy(), frame), bounds

    def shares(self, frame: Frame) -> NoiseShares:
        """Return the bounds on the true eigenvectors, as shares of the levels."""
        count, size, whole = frame.family.count, frame.size, self._on_norm(frame)
        return NoiseShares(
            self._limit(1, count * size, _ON_VALUE) / whole,
            self._limit(size, 2 * count * size, _ON_VECTOR) / whole,
            self._limit(count * size, 2 * size, _ON_FAMILY) / whole,
        )

    def _on_norm(self, frame: Frame) -> float:
        return self._limit(frame.size**2, frame.family.count, _ON_NORM)

    def _limit(self, terms: int, events: int, share: float) -> float:
        """Return ``χ``, which none of these norms exceeds but at this share of risk."""
        exponent = math.log(events / (share * (1 - self.confidence)))
        square = terms + 2 * math.sqrt(terms * exponent) + 2 * exponent
        return math.sqrt(square) * _UPWARDS

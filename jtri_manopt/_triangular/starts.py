"""Starting points: the Schur basis of a mixture ``Σ β_n M_n``, or deflation."""

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks, scipy_lapack
from jtri_manopt._base.linalg import Array, gaussian, is_hermitian, squared_modulus
from jtri_manopt._triangular import panels, stacks
from jtri_manopt._triangular.deflation import deflation_basis
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.scaling import scale

_CANDIDATES = 32
# Up to this size SciPy's wrapper takes longer than LAPACK's routine.
_SMALL = 16
_PAIR_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 64, endpoint=False)


def default_start(family: Family, rng: np.random.Generator) -> tuple[Array, bool]:
    """Return `pencil_start`, with deflation's basis instead if its cost is lower."""
    stack = family.stack
    point, has_pairs = pencil_start(stack, rng)
    # Matrices that do not commute allow only some orders, which a pencil cannot know.
    # Hermitian ones have a triangular form only if they commute.
    if not family.is_hermitian and family.commutator_noise.may_not_commute:
        deflated = deflation_basis(stack, rng)
        if deflated is not None and _cost(stack, deflated) < _cost(stack, point):
            point = deflated
    return point, has_pairs


def scaled_start(family: Family, rng: np.random.Generator) -> Array:
    """Return the scaled family's default start, (d, d), in the given coordinates."""
    scaled = scale(family)
    start, _ = default_start(scaled, rng)
    return start if scaled is family else scaled.scaling.given_flag(start)


def chosen_start(family: Family, beta: ArrayLike) -> Array:
    """Return the Schur basis, (d, d), of a user's pencil ``Σ β_n M_n``."""
    beta = checks.as_direction(beta, "beta", family.count)
    if beta.dtype.kind == "c" and not family.is_complex:
        raise TypeError("beta must be real for a problem on a real manifold")
    # The pencil is of the matrices as given, whatever their weights.
    return schur_basis(family.replace(weights=None).stack, beta)[0]


def pencil_start(stack: Array, rng: np.random.Generator) -> tuple[Array, bool]:
    """Return `schur_basis` of a well-separated pencil."""
    return schur_basis(stack, separating_pencil(stack, rng))


def schur_basis(stack: Array, beta: Array) -> tuple[Array, bool]:
    """Return the pencil's Schur basis, (d, d), and whether it has a complex pair.

    A real pencil cannot be triangularized across a complex pair. There the
    basis is turned to suit the whole family, in which a pair that noise has
    made is real again.
    """
    pencil = beta @ stack
    if len(pencil) <= _SMALL:
        decompose = scipy_lapack.routine("gees", pencil)
        form, *_, basis, _, failed = decompose(lambda *_: None, pencil)
        if failed:
            raise np.linalg.LinAlgError("the pencil's Schur form did not converge")
    elif is_hermitian(pencil[None]):
        return np.ascontiguousarray(np.linalg.eigh(pencil)[1]), False
    else:
        form, basis = scipy_lapack.schur(pencil, check_finite=False)
    basis = np.ascontiguousarray(basis)
    pairs = np.flatnonzero(form.diagonal(-1))
    for first in pairs:
        plane = basis[:, first : first + 2]
        plane[:] = plane @ _best_rotation(stack, plane)
    return basis, len(pairs) > 0


def separating_pencil(stack: Array, rng: np.random.Generator) -> Array:
    """Return a unit ``β``, (N,), whose pencil has well-separated eigenvalues.

    A random pencil gives rough joint eigenvalues, on which many candidates are
    then compared without a further decomposition.
    """
    size, count, _ = stack.shape
    is_complex = stack.dtype.kind == "c"
    beta = gaussian(rng, count, is_complex)
    if count == 1 or size == 1:
        return beta / np.linalg.norm(beta)
    basis, _ = schur_basis(stack, beta)
    image = stacks.right_multiply(stack, basis)
    eigenvalues = np.einsum("ki,kni->ni", basis.conj(), image)
    candidates = gaussian(rng, (_CANDIDATES, min(count, size)), is_complex)
    if count > size:  # Directions outside the eigenvalues' span add noise alone.
        candidates = candidates @ np.linalg.qr(eigenvalues)[0].conj().T
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    return candidates[crowding(candidates @ eigenvalues).argmin()]


def crowding(spectra: Array) -> Array:
    """Return ``Σ 1/gap²`` for each row of ``spectra``, (K, d): small is good.

    It is proportional to the squared error that noise causes in a Schur basis.
    """
    if spectra.dtype.kind == "c":
        first, second = np.triu_indices(spectra.shape[1], 1)
        gaps = np.array([squared_modulus(row[first] - row[second]) for row in spectra])
    else:
        gaps = np.diff(np.sort(spectra, axis=1), axis=1) ** 2
    # The offset keeps repeated eigenvalues, which no β parts, from deciding.
    offset = 1e-16 * gaps.max(initial=0) + 1e-290
    return (1 / (gaps + offset)).sum(axis=1)


def _best_rotation(stack: Array, plane: Array) -> Array:
    """Return the rotation within a real plane, (d, 2), with least lower entries."""
    size = len(stack)
    rows = (plane.T @ stack.reshape(size, -1)).reshape(-1, size)
    blocks = (rows @ plane).reshape(2, -1, 2)
    parts = np.array(
        [blocks[1, :, 0], blocks[1, :, 1] - blocks[0, :, 0], -blocks[0, :, 1]]
    )
    cosines, sines = np.cos(_PAIR_ANGLES), np.sin(_PAIR_ANGLES)
    mixes = np.array([cosines**2, cosines * sines, sines**2])
    best = (mixes * (parts @ parts.T @ mixes)).sum(axis=0).argmin()
    return np.array([[cosines[best], -sines[best]], [sines[best], cosines[best]]])


def _cost(stack: Array, point: Array) -> float:
    return panels.lower_energy(stacks.rotate(stack, point))

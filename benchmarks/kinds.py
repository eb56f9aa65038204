"""Families built as their users build them, each with an independent answer.

A kind maps a generator to the matrices, (N, d, d), and the true joint eigenvalues,
(N, d). Neither comes from this package.
"""

import itertools

import numpy as np
import scipy.linalg
import scipy.signal
from scipy.stats import ortho_group, unitary_group

from benchmarks import applications

FREQUENCIES = np.array(
    [[0.10, 0.10, 0.25, 0.31, -0.20], [0.15, 0.32, 0.32, -0.1, 0.05]]
)


def basis(rng, size, condition):
    """Return a random matrix with this condition number."""
    left, right = ortho_group.rvs(size, 2, random_state=rng)
    return left * np.geomspace(1, condition, size) @ right


def similar(vectors, values):
    """Return ``V diag(λ_n) V⁻¹``."""
    return vectors * values[:, None] @ np.linalg.inv(vectors)


def noisy(rng, matrices, shares):
    """Add white noise to each matrix, as a share of its own RMS entry."""
    sizes = np.sqrt(np.mean(np.abs(matrices) ** 2, axis=(1, 2))) * shares
    return matrices + sizes[:, None, None] * rng.standard_normal(matrices.shape)


def operator_determinants(a, b, c):
    """Return Δ₀, Δ₁, Δ₂ of the problem ``A_k x_k = (λ B_k + μ C_k) x_k``, k = 0, 1."""
    pairs = [(b, c), (a, c), (b, a)]
    return np.array([np.kron(x[0], y[1]) - np.kron(y[0], x[1]) for x, y in pairs])


def two_parameter(rng, size=3):
    """Solve a random two-parameter eigenproblem, with Newton's method as the judge."""
    a, b, c = rng.standard_normal((3, 2, size, size))
    deltas = operator_determinants(a, b, c)
    matrices = np.linalg.solve(deltas[0], deltas[1:])
    roots = applications.rayleigh_quotients(matrices, rng).astype(complex)
    for root, _ in itertools.product(roots.T, range(2)):
        left, values, right = np.linalg.svd(a - root[0] * b - root[1] * c)
        u, v = left[..., -1].conj(), right[:, -1].conj()
        jacobian = np.einsum("ki,pkij,kj->kp", u, np.array([b, c]), v)
        root += np.linalg.solve(jacobian, values[:, -1])
    return matrices, roots


def dominant_mode(rng):
    """Put one large real eigenvalue beside two complex pairs."""
    a, b = rng.standard_normal((2, 3, 2))
    large = 10 ** rng.uniform(2, 6) * rng.standard_normal((3, 1))
    values = np.hstack([a + 1j * b, a - 1j * b, large])
    x, y, z = np.split(basis(rng, 5, 5), [2, 4], axis=1)
    return similar(np.hstack([x + 1j * y, x - 1j * y, z]), values).real, values


def units(rng):
    """Label states by a quantum number, and by an energy in joules."""
    values = np.array([rng.integers(1, 4, 6), 1e-24 * rng.standard_normal(6)])
    return similar(basis(rng, 6, rng.choice([1, 10])), values), values


def heisenberg_operators(spins, anisotropy=1.0):
    """Return the energy, the shift and the spin along z of a ring."""
    states = np.arange(2**spins)
    bits = states[:, None] >> np.arange(spins) & 1
    unlike = bits != np.roll(bits, -1, axis=1)
    energy = np.diag(anisotropy * (spins / 4 - unlike.sum(axis=1) / 2))
    for state, site in np.argwhere(unlike):
        energy[state ^ (1 << site | 1 << (site + 1) % spins), state] += 0.5
    shift = np.eye(2**spins)[np.roll(bits, 1, axis=1) @ 2 ** np.arange(spins)]
    return np.array([energy, shift, np.diag(bits.sum(axis=1) - spins / 2)])


def heisenberg_levels(operators, spins):
    """Return their joint eigenvalues, sector by sector."""
    energy, shift, spin = operators
    columns = []
    for level in np.unique(spin.diagonal()):
        sector = np.ix_(*[spin.diagonal() == level] * 2)
        for phase in np.exp(2j * np.pi * np.arange(spins) / spins):
            shifted = shift[sector] - phase * np.eye(sector[0].size)
            _, distances, vectors = np.linalg.svd(shifted)
            rows = vectors[distances < 1e-8]
            energies = np.linalg.eigvalsh(rows @ energy[sector] @ rows.conj().T)
            columns += [(value, phase, level) for value in energies]
    return np.transpose(columns)


def heisenberg(rng, spins=5):
    """Take a ring's three operators in any order."""
    operators = heisenberg_operators(spins, rng.choice([1, rng.uniform(0, 2)]))
    order = rng.permutation(3)
    return operators[order], heisenberg_levels(operators, spins)[order]


def close_phases(rng):
    """Take commuting unitaries, two of whose phases nearly agree."""
    phases = rng.uniform(-np.pi, np.pi, (2, 6))
    phases[:, 1] = phases[:, 0] + 10 ** rng.uniform(-13, -6) * rng.standard_normal(2)
    vectors, values = unitary_group.rvs(6, random_state=rng), np.exp(1j * phases)
    return vectors * values[:, None] @ vectors.conj().T, values


def interpolation(rng, degree=3):
    """Multiply by x and by y, in a monomial basis, modulo the ideal of some points."""
    powers = itertools.product(range(degree + 1), repeat=2)
    powers = np.array([p for p in powers if sum(p) <= degree])
    points = 10 ** rng.uniform(-2, 2, (2, 1)) * rng.uniform(-1, 1, (2, len(powers)))
    vandermonde = np.prod(points.T[:, None] ** powers, axis=2)
    return np.linalg.solve(vandermonde, points[..., None] * vandermonde), points


def convection(rng):
    """Discretize convection and diffusion along each axis of a grid."""
    parts, spectra = [], []
    for length in (3, 5):
        up, down = rng.uniform(1, 20), rng.uniform(0.1, 1)
        band = up * np.eye(length, k=1) + down * np.eye(length, k=-1)
        parts.append(band - (up + down) * np.eye(length))
        angles = np.pi * np.arange(1, length + 1) / (length + 1)
        spectra.append(2 * (up * down) ** 0.5 * np.cos(angles) - up - down)
    matrices = [np.kron(parts[0], np.eye(5)), np.kron(np.eye(3), parts[1])]
    return np.array(matrices), np.transpose([*itertools.product(*spectra)])


def hamming_scheme(rng):
    """Take the distance graphs of a cube, with their repeated integer eigenvalues."""
    bits = np.array([*itertools.product([0, 1], repeat=4)])
    distances = (bits[:, None] != bits).sum(axis=2)
    chosen = rng.choice(4, 3, replace=False)[:, None, None] + 1
    matrices, order = (distances == chosen).astype(int), rng.permutation(16)
    return matrices[:, order][..., order], matrices[:, 0] @ (-1) ** (bits @ bits.T)


def birth_and_death(rng, size):
    """Return a reversible chain's rate matrix, and its eigenvalues."""
    up, down = rng.uniform(0.2, 2, (2, size - 1))
    rates = np.diag(up, 1) + np.diag(down, -1)
    leaving = -rates.sum(axis=1)
    spectrum = scipy.linalg.eigvalsh_tridiagonal(leaving, np.sqrt(up * down))
    return rates + np.diag(leaving), spectrum


def markov_chain(rng):
    """Take the transition matrices of one chain over several times."""
    (rates, spectrum), times = birth_and_death(rng, 8), np.c_[[0.01, 0.3, 2]]
    return scipy.linalg.expm(times[..., None] * rates), np.exp(times * spectrum)


def single_precision(rng):
    """Compute a family with a repeated eigenvalue in float32."""
    values = rng.standard_normal((3, 7))[:, [0, *range(7)]].astype(np.float32)
    return similar(basis(rng, 8, 10).astype(np.float32), values), values


def ill_conditioned(rng):
    """Add 1% of noise at d = N = 10 and κ = 100."""
    values = rng.standard_normal((10, 10))
    return noisy(rng, similar(basis(rng, 10, 100), values), 0.01), values


def noisy_units(rng):
    """Measure three quantities in different units, each to 0.1%."""
    values = rng.standard_normal((3, 6)) * np.c_[[1e6, 1, 1e-6]]
    values[0, 1] = values[0, 0]
    return noisy(rng, similar(basis(rng, 6, 10), values), 1e-3), values


def uneven_noise(rng, shares=(1e-2, 1e-3, 1e-3, 1e-3, 1e-3), size=8):
    """Make one matrix ten times noisier than the rest."""
    values = rng.standard_normal((len(shares), size))
    return noisy(rng, similar(basis(rng, size, 10), values), np.array(shares)), values


def noisy_oscillations(rng):
    """Measure real matrices that have complex eigenvalues."""
    a, b = rng.standard_normal((2, 4, 3))
    values = np.hstack([a + 1j * b, a - 1j * b])
    x, y = np.split(basis(rng, 6, 10), 2, axis=1)
    matrices = similar(np.hstack([x + 1j * y, x - 1j * y]), values).real
    return noisy(rng, matrices, 10 ** rng.uniform(-8, -2)), values


def esprit(rng):
    """Estimate the shift matrices of five tones on a grid."""
    matrices = applications.esprit_matrices(FREQUENCIES, 12, 0.3, rng)
    return matrices, np.exp(2j * np.pi * FREQUENCIES)


def quotients(rng):
    """Divide noisy slices of a tensor by another: ``A_n B⁻¹``."""
    left, right = rng.standard_normal((2, 6, 6))
    weights = np.vstack([rng.standard_normal((4, 6)), rng.uniform(1, 2, 6)])
    slices = noisy(rng, left * weights[:, None] @ right, 1e-5)
    return slices[:-1] @ np.linalg.inv(slices[-1]), weights[:-1] / weights[-1]


def modal_noise(rng):
    """Couple the modes slightly, so that the noise is white in the eigenbasis."""
    values, vectors = rng.standard_normal((4, 6)), basis(rng, 6, 100)
    modal = noisy(rng, values[:, None] * np.eye(6), 1e-4)
    return vectors @ modal @ np.linalg.inv(vectors), values


def _printed(matrices, digits):
    return np.vectorize(lambda entry: float(f"{entry:.{digits - 1}e}"))(matrices)


def printed(rng):
    """Copy matrices from a page, to four digits."""
    values = rng.standard_normal((3, 5)) * 10 ** rng.uniform(-2, 2, (3, 1))
    return _printed(similar(basis(rng, 5, 5), values), 4), values


def printed_near_diagonal(rng):
    """Do the same with nearly diagonal ones, whose diagonals hold all the error."""
    values = rng.standard_normal((3, 5))
    vectors = np.eye(5) + 0.02 * rng.standard_normal((5, 5))
    return _printed(similar(vectors, values), 4), values


def lagged_covariances(rng):
    """Form SOBI's matrices from orthogonally mixed autoregressive sources."""
    poles, lags = rng.permutation(np.linspace(-0.8, 0.9, 6)), range(1, 7)
    sources = [
        scipy.signal.lfilter([(1 - p * p) ** 0.5], [1, -p], rng.standard_normal(2000))
        for p in poles
    ]
    signals = basis(rng, 6, 1) @ sources
    products = np.array([signals[:, k:] @ signals[:, :-k].T / (2000 - k) for k in lags])
    return (products + products.swapaxes(1, 2)) / 2, poles ** np.c_[lags]


def counted_transitions(rng):
    """Estimate a chain's transition matrices from 10,000 runs out of each state."""
    (rates, spectrum), times = birth_and_death(rng, 5), np.c_[[0.2, 0.5, 1]]
    exact = scipy.linalg.expm(times[..., None] * rates)
    return rng.multinomial(10_000, exact) / 10_000, np.exp(times * spectrum)


EXACT = [
    two_parameter,
    dominant_mode,
    units,
    heisenberg,
    close_phases,
    interpolation,
    convection,
    hamming_scheme,
    markov_chain,
]
NOISY = [
    single_precision,
    ill_conditioned,
    noisy_units,
    uneven_noise,
    noisy_oscillations,
    esprit,
    quotients,
    modal_noise,
    printed,
    printed_near_diagonal,
    lagged_covariances,
    counted_transitions,
]

"""Planted families of the kinds that the paper's model leaves out."""

import numpy as np
import scipy.linalg
from oracles import random_orthogonal


def with_noise(matrices, sigma, seed):
    noise = np.random.default_rng([seed, 1]).normal(size=matrices.shape)
    return matrices + sigma * noise / np.linalg.norm(noise, axis=(1, 2), keepdims=True)


def disguised(matrices, condition, seed):
    """Apply one similarity of this condition number to all the matrices."""
    size = matrices.shape[1]
    left, right = random_orthogonal(size, [seed, 2]), random_orthogonal(size, [seed, 3])
    basis = left * np.geomspace(1, condition, size) @ right
    return basis @ matrices @ np.linalg.inv(basis)


def triangularizable(size, count, sigma, seed):
    triangles = np.triu(np.random.default_rng(seed).normal(size=(count, size, size)))
    matrices = with_noise(disguised(triangles, 1, seed), sigma, seed)
    return matrices, np.einsum("nii->ni", triangles)


def conjugate_pairs(pairs, reals, count, sigma, seed, imaginary=1.0):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, count, pairs))
    b, rest = imaginary * b, rng.normal(size=(count, reals))
    blocks = [
        scipy.linalg.block_diag(
            *([[x, y], [-y, x]] for x, y in zip(p, q, strict=True)), *r
        )
        for p, q, r in zip(a, b, rest, strict=True)
    ]
    matrices = with_noise(disguised(np.array(blocks), 5, seed), sigma, seed)
    return matrices, np.hstack([a + 1j * b, a - 1j * b, rest])


def repeated(multiplicities, count, sigma, seed, split=0.0, condition=5):
    rng = np.random.default_rng(seed)
    values = np.repeat(rng.normal(size=(count, len(multiplicities))), multiplicities, 1)
    values += split * rng.normal(size=values.shape)
    matrices = disguised(values[:, None] * np.eye(values.shape[1]), condition, seed)
    return with_noise(matrices, sigma, seed), values


def defective(blocks, count, sigma, seed):
    """Polynomials in Jordan blocks. A pair (p, q) is a block in two variables."""
    rng = np.random.default_rng(seed)
    parts = []
    for block in blocks:
        p, q = block if isinstance(block, tuple) else (block, 1)
        x, y = np.kron(np.eye(p, k=1), np.eye(q)), np.kron(np.eye(p), np.eye(q, k=1))
        terms = np.array([np.eye(p * q), x, y, x @ x, x @ y])
        parts.append(np.tensordot(rng.normal(size=(count, 5)), terms, 1))
    matrices = np.array(
        [scipy.linalg.block_diag(*row) for row in zip(*parts, strict=True)]
    )
    values = np.einsum("nii->ni", matrices)
    return with_noise(disguised(matrices, 3, seed), sigma, seed), values

"""The inverse of an information matrix, and its limit where some directions are flat."""

import contextlib

import numpy as np

from ..runtime.arrays import Flags, Floats, Ints

FLAT = 1e-10
_SMALL = 96


def _definite(matrix: Floats) -> Floats:
    """Invert a positive definite matrix, or else raise LinAlgError.

    In halves, since products are much the fastest.
    """
    if len(matrix) <= _SMALL:
        np.linalg.cholesky(matrix)
        return np.asarray(np.linalg.inv(matrix), float)
    half = len(matrix) // 2
    first = _definite(matrix[:half, :half])
    solved = first @ matrix[:half, half:]
    second = _definite(matrix[half:, half:] - matrix[half:, :half] @ solved)
    corner = -solved @ second
    return np.block([[first - corner @ solved.T, corner], [corner.T, second]])


def _by_eigenvalues(gradient: Floats, information: Floats) -> tuple[Floats, Floats, Flags]:
    """Return for one matrix or a stack the inverse, the directions, and which of them are flat."""
    curvature, directions = np.linalg.eigh(information)
    flat = (np.abs(curvature) < FLAT) & (np.abs(np.einsum("...a,...ab->...b", gradient, directions)) < FLAT)
    scale = np.where(flat, 0.0, 1 / np.where(curvature < -FLAT, curvature, np.maximum(curvature, 1e-14)))
    return (directions * scale[..., None, :]) @ directions.swapaxes(-1, -2), directions, flat


def _eliminating(gradient: Floats, information: Floats, levels: Ints) -> tuple[Floats, Floats]:
    """Invert by the Schur complement of the block-diagonal part."""
    size = len(gradient)
    rest = np.delete(np.arange(len(gradient)), levels.ravel())
    level_part = (levels[:, :, None], levels[:, None])
    blocks, directions, flat = _by_eigenvalues(gradient[levels], information[level_part])
    # Moving one of the rest along its column of ``carried`` lets the levels follow to their optimum.
    carried, border = np.zeros((size, len(rest))), information[rest]
    carried[rest], carried[levels] = np.eye(len(rest)), -blocks @ border.T[levels]
    inner, inner_flat = invert(gradient @ carried, border @ carried)
    inverse = (carried @ inner) @ carried.T
    inverse[level_part] += blocks
    level, which = np.nonzero(flat)
    alone, shared = np.zeros((size, len(level))), carried @ inner_flat
    alone[levels[level].T, np.arange(len(level))] = directions[level, :, which].T
    return inverse, np.hstack([shared / np.linalg.norm(shared, axis=0), alone])


def invert(gradient: Floats, information: Floats, levels: Ints | None = None) -> tuple[Floats, Floats]:
    """Return the inverse of the information away from the flat directions, and those directions.

    Each row of ``levels`` holds the parameters of one level of a factor, which share no information with another's.
    """
    if levels is not None and levels.size > _SMALL:
        return _eliminating(gradient, information, levels)
    # The usual case needs no eigenvalues, whose routine is slower, and wakes BLAS's threads to spin beside ours.
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = _definite(information)
        if 0 < inverse.trace() < 0.01 / FLAT:
            return inverse, inverse[:, :0]
    inverse, directions, flat = _by_eigenvalues(gradient, information)
    return inverse, directions[:, flat]


def solve(informations: Floats, vectors: Floats, levels: Ints | None = None) -> Floats:
    """Return each vector times the inverse of its information, which is positive definite.

    ``levels`` is as for `invert`.
    """
    if levels is None or levels.size <= _SMALL:
        return np.asarray(np.linalg.solve(informations, vectors[:, :, None])[:, :, 0], float)
    solved = np.empty_like(vectors)
    for solution, information, vector in zip(solved, informations, vectors, strict=True):
        scale = 1 / information.diagonal().max()
        solution[:] = invert(np.ones(len(vector)), information * scale, levels)[0] @ vector * scale
    return solved

"""The information matrix, built from sums along ages, years and cohorts, and the Newton steps that it gives.

Parameters of one axis meet only within an age, year or cohort, so that axis's part of the matrix is a row of tiny
blocks. The axis with the most parameters is eliminated block by block, and only the rest is factorised.
"""

from itertools import accumulate, combinations_with_replacement

import numpy as np
from scipy.linalg import blas, lapack

from mortbench_plugins._arrays import Floats, Integers
from mortbench_plugins.models.gapc._layout import ParameterLayout, Slopes, Vector

# Shares of the diagonal. The first lets a singular matrix be factorised; rounding seldom calls for the others.
_RIDGES = (1e-11, 1e-9, 1e-6, 1e-3, 1.0)
_SMALLEST_PIVOT = 1e-10
_TINY = 1e-100


def arbitrary(count: int) -> Floats:
    """Numbers with no pattern that a model could share."""
    return np.asarray(np.sin(np.arange(1, count + 1) ** 2.0))


def _positions(vectors: list[Vector]) -> list[Integers]:
    return [np.arange(vector.span.start, vector.span.stop) for vector in vectors]


def _block(layout: ParameterLayout, slopes: Slopes, weights: Floats, one: Vector, other: Vector) -> Floats:
    """The block of two vectors: its diagonal if they share an axis, or else all of it."""
    if one.axis == other.axis:
        return layout.cells.totals(one.axis, weights, slopes[one] * slopes[other])
    return layout.cells.table(one.axis, other.axis, weights * (slopes[one] * slopes[other]))


def full_information(layout: ParameterLayout, slopes: Slopes, weights: Floats) -> Floats:
    """The whole matrix, for when penalties tie the parameters of an axis together."""
    matrix = np.zeros((layout.size, layout.size))
    for one, other in combinations_with_replacement(slopes, 2):
        block = _block(layout, slopes, weights, one, other)
        matrix[one.span, other.span] = np.diag(block) if one.axis == other.axis else block
        matrix[other.span, one.span] = matrix[one.span, other.span].T
    return matrix


class Information:
    """The factorised information at some cell weights, under the design's zero sums."""

    def __init__(self, layout: ParameterLayout, slopes: Slopes, weights: Floats) -> None:
        self._design, self._slopes, self._weights = layout, slopes, weights
        largest = max(range(3), key=lambda axis: sum(each.size for each in slopes if each.axis == axis))
        inner = [vector for vector in slopes if vector.axis == largest]
        outer = [vector for vector in slopes if vector.axis != largest]
        self._inner = np.array(_positions(inner)).T
        self._outer = np.concatenate([np.empty(0, np.int64), *_positions(outer)])
        self._whiten = self._inverse_roots(inner)
        if outer:
            self._reduce(inner, outer)
            self._factorise()
        self._moves = np.array([self._solve(row) for row in layout.zero_sums]).reshape(-1, layout.size)
        self._stiffness = self._moves @ layout.zero_sums.T

    def _sums(self, one: Vector, other: Vector) -> Floats:
        return _block(self._design, self._slopes, self._weights, one, other)

    def _inverse_roots(self, inner: list[Vector]) -> Floats:
        """For each tiny block B, the lower triangle W with W B W' = I, by Gram-Schmidt on all blocks at once."""
        roots = np.zeros((len(inner), len(inner), inner[0].size))
        for row, one in enumerate(inner):
            sums = np.array([self._sums(one, other) for other in inner[: row + 1]])
            overlaps = (roots[:row, :row] * sums[:row]).sum(axis=1)
            roots[row, row] = 1
            roots[row, :row] = -(overlaps[:, None] * roots[:row, :row]).sum(axis=0)
            roots[row] /= np.sqrt(np.maximum(sums[row] - (overlaps**2).sum(axis=0), 1e-13 * sums[row] + _TINY))
        return np.ascontiguousarray(roots.transpose(2, 0, 1))

    def _reduce(self, inner: list[Vector], outer: list[Vector]) -> None:
        """The lower triangle of the Schur complement of the tiny blocks."""
        size = len(self._outer)
        starts = dict(zip(outer, accumulate((vector.size for vector in outer), initial=0), strict=False))
        matrix, border = np.zeros((size, size), order="F"), np.empty((*self._inner.shape, size))
        for column, other in enumerate(outer):
            across = slice(starts[other], starts[other] + other.size)
            for row, one in enumerate(inner):
                border[:, row, across] = self._sums(one, other)
            for one in outer[column:]:
                block = matrix[starts[one] : starts[one] + one.size, across]
                if one.axis == other.axis:
                    np.fill_diagonal(block, self._sums(one, other))
                else:
                    block[:] = self._sums(one, other)
        self._diagonal = matrix.diagonal() + _TINY
        self._border = (self._whiten * border if len(inner) == 1 else self._whiten @ border).reshape(-1, size)
        self._reduced = blas.dsyrk(-1.0, self._border.T, beta=1.0, c=matrix, lower=1, overwrite_c=1)

    def _factorise(self) -> None:
        for share in _RIDGES:
            self._ridge = share * self._diagonal
            matrix = self._reduced.copy(order="F")
            np.fill_diagonal(matrix, matrix.diagonal() + self._ridge)
            self._root, failed = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
            if not failed:
                return
        raise np.linalg.LinAlgError("the information matrix is not positive definite")

    def _solve(self, right: Floats) -> Floats:
        """Apply the inverse of the matrix. Parameters that have no slopes get zero."""
        found = np.zeros(len(right))
        inner = np.einsum("lij,lj->li", self._whiten, right.take(self._inner))
        if len(self._outer):
            half = blas.dtrsv(self._root, right.take(self._outer) - inner.ravel() @ self._border, lower=1)
            found[self._outer] = outer = blas.dtrsv(self._root, half, lower=1, trans=1)
            inner -= (self._border @ outer).reshape(inner.shape)
        found[self._inner] = np.einsum("lij,li->lj", self._whiten, inner)
        return found

    def step(self, parameters: Floats, gradient: Floats) -> Floats:
        """The Newton step from these parameters that ends with every zero sum met."""
        step = self._solve(gradient)
        if len(self._moves):
            step -= lapack.dgesv(self._stiffness.T, self._design.zero_sums @ (parameters + step))[2] @ self._moves
        return step

    def binding(self) -> int:
        """How many of the zero sums cannot be met without changing the fitted rates."""
        if not len(self._moves) or not len(self._outer):
            return len(self._moves)
        # What resists a move is either the ridge alone, or nearly all of it the data.
        moves = self._moves[:, self._outer]
        ridge_shares = np.linalg.eigvals(np.linalg.solve(self._stiffness, (moves * self._ridge) @ moves.T))
        return int((ridge_shares.real < 0.05).sum())

    def undetermined(self, binding: int) -> int:
        """In how many independent ways the parameters can move that change neither the rates nor a zero sum."""
        if not len(self._outer):
            return 0
        # If there is any, it is the ridge that resists an arbitrary push. Only then is it worth counting them.
        push = np.zeros(self._design.size)
        push[self._outer] = arbitrary(len(self._outer)) * np.sqrt(self._diagonal)
        moved = self.step(np.zeros_like(push), push)
        if moved[self._outer] ** 2 @ self._ridge < 1e-3 * (moved @ push):
            return 0
        scale = self._diagonal**-0.5
        scaled = self._reduced * scale * scale[:, None]
        rank = 0
        if scaled.diagonal().max() > _SMALLEST_PIVOT:  # LAPACK accepts the first pivot however small
            rank = lapack.dpstrf(scaled, tol=_SMALLEST_PIVOT, lower=1, overwrite_a=1)[2]
        return max(len(self._outer) - rank - (len(self._moves) - binding), 0)

"""A model as a function of one flat vector of parameters: its predictor, gradient and information matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, combinations_with_replacement

import numpy as np

from mortbench_plugins._common import Floats
from mortbench_plugins.models.gapc._cells import AGE, COHORT, YEAR, Cells
from mortbench_plugins.models.gapc._terms import (
    Age,
    IndexedTerm,
    Period,
    RegressorTerm,
    Term,
    fixed_age_function,
    zero_sums,
)

# These shares of the diagonal are added in turn until the information can be factorised. The first nearly always does.
_RIDGES = (1e-11, 1e-9, 1e-6, 1e-3, 1.0)
_SMALLEST_PIVOT = 1e-10  # that counts towards the rank
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class ParameterVector:
    """A stretch of the flat vector, with one parameter for each age, year or cohort."""

    axis: int
    span: slice
    size: int


@dataclass(frozen=True, eq=False)
class ProductTerm:
    """An index times its age function, which is either estimated or given for every age of the surface."""

    name: str
    term: IndexedTerm
    index: ParameterVector
    loading: ParameterVector | Floats


Slopes = dict[ParameterVector, Floats]
"""For each vector, the derivative of each cell's predictor in its parameter there. It broadcasts to ``[age, year]``."""


class ParameterLayout:
    """Where each term's parameters lie in the flat vector, and the sums of them that must be zero."""

    def __init__(self, terms: Sequence[Term | RegressorTerm], cells: Cells) -> None:
        self.cells = cells
        self.size = 0
        self.static = self._add_vector(AGE) if any(isinstance(term, Age) for term in terms) else None
        periods = [term for term in terms if isinstance(term, Period)]
        self.products = [self._product(term, periods) for term in terms if isinstance(term, IndexedTerm)]
        self.regressors = {self._add_vector(AGE): term for term in terms if isinstance(term, RegressorTerm)}
        """Each regressor, by the vector of its age function."""
        self._series = {vector: term.at(cells.labels[YEAR])[None] for vector, term in self.regressors.items()}
        self.cohort = next((each for each in self.products if each.index.axis == COHORT), None)
        self.free = {each.loading: each.index for each in self.products if isinstance(each.loading, ParameterVector)}
        """Each estimated age function, with its index."""
        self.zero_sums = np.concatenate([self._zero_sums(product) for product in self.products])
        self._periods = [each for each in self.products if each is not self.cohort]
        self._fixed = {
            each: each.loading[cells.rows] for each in self.products if not isinstance(each.loading, ParameterVector)
        }

    def _add_vector(self, axis: int) -> ParameterVector:
        """Make room at the end of the flat vector for a parameter at each age, year or cohort."""
        size = len(self.cells.labels[axis])
        self.size += size
        return ParameterVector(axis, slice(self.size - size, self.size), size)

    def _product(self, term: IndexedTerm, periods: list[Period]) -> ProductTerm:
        fixed = fixed_age_function(term, len(self.cells.ages))
        loading = self._add_vector(AGE) if fixed is None else fixed
        if not isinstance(term, Period):
            return ProductTerm("g", term, self._add_vector(COHORT), loading)
        name = f"k{periods.index(term) + 1}" if len(periods) > 1 else "k"
        return ProductTerm(name, term, self._add_vector(YEAR), loading)

    def _zero_sums(self, product: ProductTerm) -> Floats:
        """The product's constraints, as rows of weights on the whole flat vector."""
        weights = zero_sums(product.term, self.cells.labels[product.index.axis])
        rows = np.zeros((len(weights), self.size))
        rows[:, product.index.span] = weights
        return rows

    def _loading(self, product: ProductTerm, parameters: Floats) -> Floats:
        loading = product.loading
        return parameters[loading.span] if isinstance(loading, ParameterVector) else self._fixed[product]

    def spread(self, vector: ParameterVector, parameters: Floats) -> Floats:
        """The vector's value in each cell."""
        return self.cells.spread(vector.axis, parameters[vector.span])

    def term(self, product: ProductTerm, parameters: Floats) -> Floats:
        """The product's value in each cell."""
        return self._loading(product, parameters)[:, None] * self.spread(product.index, parameters)

    def predictor(self, parameters: Floats) -> Floats:
        """Each cell's rate on the scale of the link."""
        loadings = np.array([self._loading(product, parameters) for product in self._periods])
        total = np.dot(loadings.T, np.array([parameters[product.index.span] for product in self._periods]))
        if self.static is not None:
            total += self.spread(self.static, parameters)
        if self.cohort is not None:
            total += self.term(self.cohort, parameters)
        for vector, series in self._series.items():
            total += self.spread(vector, parameters) * series
        return np.asarray(total)

    def slopes(self, parameters: Floats, *, linear_only: bool = False) -> Slopes:
        """The derivatives of the predictor. With ``linear_only``, estimated age functions are held where they are."""
        found = {} if self.static is None else {self.static: np.ones((1, len(self.cells.labels[YEAR])))}
        found |= self._series
        found |= {product.index: self._loading(product, parameters)[:, None] for product in self.products}
        if not linear_only:
            found |= {loading: self.spread(index, parameters) for loading, index in self.free.items()}
        return found

    def gradient(self, slopes: Slopes, scores: Floats) -> Floats:
        """The gradient in the parameters, from ``scores``, which is the gradient in each cell's predictor."""
        found = np.zeros(self.size)
        for vector, slope in slopes.items():
            found[vector.span] = self.cells.totals(vector.axis, scores, slope)
        return found


def patternless_numbers(count: int) -> Floats:
    """Fixed numbers that serve as random ones, because they have no pattern that a model could share."""
    return np.asarray(np.sin(np.arange(1, count + 1) ** 2.0))


def _information_block(
    layout: ParameterLayout, slopes: Slopes, weights: Floats, one: ParameterVector, other: ParameterVector
) -> Floats:
    """The block of the information for two vectors: only its diagonal if they share an axis, or else all of it."""
    if one.axis == other.axis:
        return layout.cells.totals(one.axis, weights, slopes[one] * slopes[other])
    return layout.cells.table(one.axis, other.axis, weights * (slopes[one] * slopes[other]))


def full_information(layout: ParameterLayout, slopes: Slopes, weights: Floats) -> Floats:
    """The whole information matrix, which is needed when penalties tie the parameters of an axis together."""
    matrix = np.zeros((layout.size, layout.size))
    for one, other in combinations_with_replacement(slopes, 2):
        block = _information_block(layout, slopes, weights, one, other)
        matrix[one.span, other.span] = np.diag(block) if one.axis == other.axis else block
        matrix[other.span, one.span] = matrix[one.span, other.span].T
    return matrix


class FactorisedInformation:
    """The information matrix at some cell weights, factorised to give Newton steps that keep the zero sums.

    Parameters of one axis meet only within an age, year or cohort, so that axis's part of the matrix is block-diagonal,
    with tiny blocks. The axis with the most parameters (the inner one) is eliminated block by block, and only the rest
    (the outer parameters) need a dense factorisation.
    """

    def __init__(self, layout: ParameterLayout, slopes: Slopes, weights: Floats) -> None:
        self._layout, self._slopes, self._weights = layout, slopes, weights
        largest = max(range(3), key=lambda axis: sum(each.size for each in slopes if each.axis == axis))
        inner = [vector for vector in slopes if vector.axis == largest]
        outer = [vector for vector in slopes if vector.axis != largest]
        positions = np.arange(layout.size)
        self._inner = np.array([positions[vector.span] for vector in inner]).T
        self._outer = np.concatenate([positions[:0], *(positions[vector.span] for vector in outer)])
        self._whiten = self._inverse_roots(inner)
        if outer:
            self._reduce(inner, outer)
            self._factorise()
        # A row of `_moves` is the cheapest change in the parameters that shifts one zero sum.
        self._moves = np.array([self._solve(row) for row in layout.zero_sums]).reshape(-1, layout.size)
        self._stiffness = self._moves @ layout.zero_sums.T

    def _block(self, one: ParameterVector, other: ParameterVector) -> Floats:
        return _information_block(self._layout, self._slopes, self._weights, one, other)

    def _inverse_roots(self, inner: list[ParameterVector]) -> Floats:
        """For each tiny block B, the lower triangle W with W B W' = I, by Gram-Schmidt on all blocks at once."""
        roots = np.zeros((len(inner), len(inner), inner[0].size))
        for row, one in enumerate(inner):
            sums = np.array([self._block(one, other) for other in inner[: row + 1]])
            overlaps = (roots[:row, :row] * sums[:row]).sum(axis=1)
            roots[row, row] = 1
            roots[row, :row] = -(overlaps[:, None] * roots[:row, :row]).sum(axis=0)
            roots[row] /= np.sqrt(np.maximum(sums[row] - (overlaps**2).sum(axis=0), 1e-13 * sums[row] + _TINY))
        return np.ascontiguousarray(roots.transpose(2, 0, 1))

    def _reduce(self, inner: list[ParameterVector], outer: list[ParameterVector]) -> None:
        """Eliminate the inner parameters, which leaves the lower triangle of a Schur complement for the outer ones."""
        from scipy.linalg import blas

        size = len(self._outer)
        starts = dict(zip(outer, accumulate((vector.size for vector in outer), initial=0), strict=False))
        matrix, border = np.zeros((size, size), order="F"), np.empty((*self._inner.shape, size))
        for column, other in enumerate(outer):
            across = slice(starts[other], starts[other] + other.size)
            for row, one in enumerate(inner):
                border[:, row, across] = self._block(one, other)
            for one in outer[column:]:
                block = matrix[starts[one] : starts[one] + one.size, across]
                if one.axis == other.axis:
                    np.fill_diagonal(block, self._block(one, other))
                else:
                    block[:] = self._block(one, other)
        self._diagonal = matrix.diagonal() + _TINY
        self._border = (self._whiten * border if len(inner) == 1 else self._whiten @ border).reshape(-1, size)
        self._reduced = blas.dsyrk(-1.0, self._border.T, beta=1.0, c=matrix, lower=1, overwrite_c=1)

    def _factorise(self) -> None:
        """Take the Cholesky factor of the Schur complement, with the smallest ridge that allows one."""
        from scipy.linalg import lapack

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
        from scipy.linalg import blas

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
        from scipy.linalg import lapack

        step = self._solve(gradient)
        if len(self._moves):
            step -= lapack.dgesv(self._stiffness.T, self._layout.zero_sums @ (parameters + step))[2] @ self._moves
        return step

    def binding(self) -> int:
        """How many of the zero sums cannot be met without changing the fitted rates."""
        if not len(self._moves) or not len(self._outer):
            return len(self._moves)
        # A move that leaves the rates alone is resisted only by the ridge, and any other almost wholly by the data.
        moves = self._moves[:, self._outer]
        ridge_shares = np.linalg.eigvals(np.linalg.solve(self._stiffness, (moves * self._ridge) @ moves.T))
        return int((ridge_shares.real < 0.05).sum())

    def undetermined(self, binding: int) -> int:
        """In how many independent ways the parameters can move that change neither the rates nor a zero sum."""
        from scipy.linalg import lapack

        if not len(self._outer):
            return 0
        # Finding the rank is slow, so first test for any such way: the ridge would then resist an arbitrary push.
        push = np.zeros(self._layout.size)
        push[self._outer] = patternless_numbers(len(self._outer)) * np.sqrt(self._diagonal)
        moved = self.step(np.zeros_like(push), push)
        if moved[self._outer] ** 2 @ self._ridge < 1e-3 * (moved @ push):
            return 0
        scale = self._diagonal**-0.5
        scaled = self._reduced * scale * scale[:, None]
        rank = 0
        if scaled.diagonal().max() > _SMALLEST_PIVOT:  # LAPACK accepts the first pivot however small it is.
            rank = lapack.dpstrf(scaled, tol=_SMALLEST_PIVOT, lower=1, overwrite_a=1)[2]
        return max(len(self._outer) - rank - (len(self._moves) - binding), 0)

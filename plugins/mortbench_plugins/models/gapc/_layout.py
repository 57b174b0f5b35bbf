"""A model on some cells, as a function of one flat vector of parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.gapc._cells import AGE, COHORT, YEAR, Cells
from mortbench_plugins.models.gapc._terms import Age, Indexed, Period, Regressor, Term, fixed_age_function, zero_sums


@dataclass(frozen=True, eq=False)
class Vector:
    """One parameter for each age, year or cohort."""

    axis: int
    span: slice
    size: int


@dataclass(frozen=True, eq=False)
class Product:
    """An index times its age function, which is either estimated or given for every age of the surface."""

    name: str
    term: Indexed
    index: Vector
    loading: Vector | Floats


Slopes = dict[Vector, Floats]
"""For each vector, the derivative of each cell's predictor in its parameter there. It broadcasts to ``[age, year]``."""


class ParameterLayout:
    """Where each term's parameters lie in the flat vector, and the sums of them that must be zero."""

    def __init__(self, terms: Sequence[Term | Regressor], cells: Cells) -> None:
        self.cells = cells
        self.size = 0
        self.static = self._allot(AGE) if any(isinstance(term, Age) for term in terms) else None
        periods = [term for term in terms if isinstance(term, Period)]
        self.products = [self._product(term, periods) for term in terms if isinstance(term, Indexed)]
        self.regressors = {self._allot(AGE): term for term in terms if isinstance(term, Regressor)}
        """Each regressor, by the vector of its age function."""
        self._series = {vector: term.at(cells.labels[YEAR])[None] for vector, term in self.regressors.items()}
        self.cohort = next((each for each in self.products if each.index.axis == COHORT), None)
        self.free = {each.loading: each.index for each in self.products if isinstance(each.loading, Vector)}
        """Each estimated age function, with its index."""
        self.zero_sums = np.concatenate([self._zero_sums(product) for product in self.products])
        self._periods = [each for each in self.products if each is not self.cohort]
        self._fixed = {each: each.loading[cells.rows] for each in self.products if not isinstance(each.loading, Vector)}

    def _allot(self, axis: int) -> Vector:
        size = len(self.cells.labels[axis])
        self.size += size
        return Vector(axis, slice(self.size - size, self.size), size)

    def _product(self, term: Indexed, periods: list[Period]) -> Product:
        fixed = fixed_age_function(term, len(self.cells.ages))
        loading = self._allot(AGE) if fixed is None else fixed
        if not isinstance(term, Period):
            return Product("g", term, self._allot(COHORT), loading)
        return Product(f"k{periods.index(term) + 1}" if len(periods) > 1 else "k", term, self._allot(YEAR), loading)

    def _zero_sums(self, product: Product) -> Floats:
        weights = zero_sums(product.term, self.cells.labels[product.index.axis])
        rows = np.zeros((len(weights), self.size))
        rows[:, product.index.span] = weights
        return rows

    def _loading(self, product: Product, parameters: Floats) -> Floats:
        return parameters[product.loading.span] if isinstance(product.loading, Vector) else self._fixed[product]

    def spread(self, vector: Vector, parameters: Floats) -> Floats:
        """The vector's value in each cell."""
        return self.cells.spread(vector.axis, parameters[vector.span])

    def term(self, product: Product, parameters: Floats) -> Floats:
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
        """Carry derivatives in each cell's predictor over to the parameters."""
        found = np.zeros(self.size)
        for vector, slope in slopes.items():
            found[vector.span] = self.cells.totals(vector.axis, scores, slope)
        return found

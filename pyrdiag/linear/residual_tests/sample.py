"""What the residual tests share: the rows that they see, their order, and their result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.data.frames import check_finite, plain_column
from pyrdiag.errors import InputError, check_choice, listing, warn
from pyrdiag.formula import Formula, Model, build_model, parse_formula
from pyrdiag.linear.influence import fitted_rows
from pyrdiag.linear.lm import LinearFit
from pyrdiag.numerics.deletion import EPSILON, Rows
from pyrdiag.numerics.least_squares import LeastSquares, least_squares
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.results import Call, HypothesisTest


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows `places` of a fit: those of positive weight, in the order of the test.

    A weighted fit is tested as the ordinary fit to its rows times the roots of their weights.
    `keys` are the values of `order_by` on the rows of positive weight, in the data's order.
    """

    fit: LinearFit
    places: slice | Ints
    keys: Floats | None = None

    @property
    def root_weights(self) -> Floats | None:
        weights = self.fit.model.weights
        return None if weights is None else np.sqrt(weights[self.places])

    def weighted(self, values: Floats) -> Floats:
        root = self.root_weights
        return values if root is None else (values.T * root).T

    @property
    def residuals(self) -> Floats:
        """Weighted, and scaled to a mean square of 1 so that no power of them overflows."""
        return self.weighted(self.fit.solution.residuals[self.places]) / self.unit

    @property
    def unit(self) -> float:
        return math.sqrt(self.fit.deviance / self.fit.n)

    @property
    def x(self) -> Floats:
        """The estimated columns, not weighted."""
        x, kept = self.fit.model.x[self.places], self.fit.solution.kept
        return x if len(kept) == x.shape[1] else x[:, kept]

    def basis(self) -> Floats:
        return Rows(self.fit.solution, self.fit.model.x[self.places], self.root_weights).basis()

    def ordered(self, keys: Floats) -> "Sample":
        places = np.arange(self.fit.model.n)[self.places]
        return replace(self, places=places[np.argsort(keys, kind="stable")], keys=keys)

    def refit(self, part: slice, name: str) -> LeastSquares:
        """The model on a run of the rows, whose sum of squares a test will divide by."""
        root = self.root_weights
        residuals = self.fit.solution.residuals[self.places][part] / self.unit
        weights = None if root is None else root[part] ** 2
        solution = least_squares(self.x[part], residuals, weights, tolerance=self.fit.call["tol"])
        whole = np.sum(self.residuals[part] ** 2)
        if solution.rss <= (1e3 * EPSILON) ** 2 * whole:
            raise InputError(f"The model fits {name} exactly, so it has no variance to compare.")
        return solution

    def result(
        self,
        function: str,
        arguments: dict[str, Any],
        caveats: Sequence[str] = (),
        kind: type[HypothesisTest] = HypothesisTest,
        **fields: Any,
    ) -> Any:
        model, notes = self.fit.model, []
        if model.weights is not None:
            notes.append("The fit is weighted, so the test is of its weighted residuals.")
        if model.n > self.fit.n:
            notes.append(f"{model.n - self.fit.n} row(s) of weight zero are left out.")
        if model.n_dropped:
            notes.append(f"{model.n_dropped} row(s) with missing values are left out.")
        for caveat in caveats:
            warn(caveat)
        call = Call(function, {"fit": self.fit, "order_by": self.keys, **arguments})
        return kind(call=call, notes=(*notes, *caveats), data_name=self.fit.formula, **fields)


def check_linear(function: str, fit: Any) -> LinearFit:
    if not isinstance(fit, LinearFit):
        raise InputError(
            f"{function}() takes a fit of lm, not {type(fit).__name__}. "
            f"Call {function}(lm(formula, data))."
        )
    return fit


def sample_of(function: str, fit: Any, order_by: Any = None) -> Sample:
    if check_linear(function, fit).is_exact:
        raise InputError(f'"{fit.formula}" fits exactly, so {function}() has no residuals to test.')
    sample = Sample(fit, fitted_rows(fit.model.weights))
    return sample if order_by is None else sample.ordered(_order_keys(sample, order_by))


def _order_keys(sample: Sample, order_by: Any) -> Floats:
    model = sample.fit.model
    is_name = isinstance(order_by, str) and order_by in model.frame.columns
    if isinstance(order_by, str) and not is_name and order_by.lstrip().startswith("~"):
        side, rows = side_model(sample, order_by, "order_by")
        if len(side.spec.terms.variables) != 1 or side.x.shape[1] - side.spec.terms.intercept != 1:
            raise InputError(f"order_by={order_by!r} must give one number for each row.")
        return side.x[rows, -1]
    column = plain_column(model.per_row(order_by, "order_by"), "order_by").iloc[sample.places]
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.codes.where(column.notna().to_numpy())
    keys = column.to_numpy(np.float64, na_value=np.nan)
    check_finite(keys, "order_by", column.index)
    return keys


def side_model(sample: Sample, formula: Any, name: str) -> tuple[Model, Ints]:
    """A one-sided formula on the fit's data, and the places of the sample's rows in it."""
    model, parsed = sample.fit.model, parse_formula(formula)
    side = build_model(Formula(model.formula.response, parsed.right), model.frame)
    if side.offset is not None:
        raise InputError(f'{name}="{parsed}" has an offset, which means nothing here. Remove it.')
    wanted = model.rows[sample.places]
    if (absent := ~np.isin(wanted, side.rows)).any():
        raise InputError(
            f'{name}="{parsed}" is missing in row(s) '
            f"{listing(model.frame.index[wanted[absent]], 5)}. Fit the model without them."
        )
    return side, np.searchsorted(side.rows, wanted)


def spans(x: Floats, values: Floats) -> bool:
    """Is `values` a combination of the columns of `x`?"""
    values = values / (np.abs(values).max() or 1.0)
    return least_squares(x, values).rss <= 1e-22 * float(values @ values)


def check_alternative(value: Any) -> str:
    spelled = "two.sided" if value in ("two_sided", "two-sided") else value
    return check_choice("alternative", spelled, ("greater", "two.sided", "less"))


def tail_of(alternative: str, greater: float, less: float) -> float:
    tails = {"greater": greater, "less": less, "two.sided": min(2 * greater, 2 * less, 1.0)}
    return float(tails[alternative])


def miscounted(what: str, statistic: float, df: tuple[int, int], p_value: float) -> str:
    """lmtest counts columns, not their rank. Its figures stand, with the right ones beside them."""
    return (
        f"{what}, yet the degrees of freedom count every column, as in lmtest. Counting only "
        f"those that can be estimated gives F = {statistic:.5g} on {df[0]} and {df[1]} degrees of "
        f"freedom, p = {p_value:.4g}."
    )

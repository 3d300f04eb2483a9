"""A formula and a frame become the arrays that a model is fitted to."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.data.frames import as_frame, check_weights, column_or_vector, numeric_vector
from pyrdiag.errors import InputError, listing, warn
from pyrdiag.formula.design import DesignSpec, complete_rows, learn_spec
from pyrdiag.formula.evaluate import Evaluator
from pyrdiag.formula.parser import parse_formula
from pyrdiag.formula.syntax import Formula, Name, Node, deparse, names_in
from pyrdiag.formula.terms import expand_terms
from pyrdiag.formula.values import Factor, Value, as_numbers, missing
from pyrdiag.numerics.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Inputs:
    """What builds a Model again, for results that should not keep its design matrix."""

    formula: Formula
    source: pd.DataFrame
    weights: Floats | None

    def build(self) -> "Model":
        return build_model(self.formula, self.source, weights=self.weights)


@dataclass(frozen=True, eq=False)
class Model:
    """The rows of `frame` that are complete for a formula, as arrays.

    `frame` is the user's whole table and `rows` the places of the rows used. `values` holds
    every variable on those rows, keyed by its expression; smooth terms find theirs there.
    `all_weights` has a value for every row of `frame`.
    """

    formula: Formula
    spec: DesignSpec
    frame: pd.DataFrame
    rows: Ints
    response: Value
    response_name: str
    values: Mapping[Node, Value]
    x: Floats
    offset: Floats | None
    weights: Floats | None
    all_weights: Floats | None

    @property
    def y(self) -> Floats:
        """The response, which must be numeric."""
        return as_numbers(self.response, f"The response {self.response_name}")

    @property
    def n(self) -> int:
        return len(self.rows)

    @property
    def n_dropped(self) -> int:
        return len(self.frame) - self.n

    @cached_property
    def index(self) -> pd.Index:
        """The user's labels of the rows used."""
        return self.frame.index[self.rows] if self.n_dropped else self.frame.index

    @cached_property
    def source(self) -> pd.DataFrame:
        """The formula's columns, with every row: what R needs to repeat the fit."""
        nodes = [*filter(None, [self.formula.response]), *self.spec.terms.variables]
        used = set(names_in(*nodes))
        return self.frame.loc[:, [name in used for name in self.frame.columns]]

    @property
    def data(self) -> pd.DataFrame:
        """The formula's columns, on the rows used."""
        return self.source.iloc[self.rows] if self.n_dropped else self.source

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.formula, self.source, self.all_weights)

    def series(self, values: Floats) -> pd.Series:
        return pd.Series(values, self.index, copy=False)

    def per_row(self, value: Any, name: str) -> pd.Series:
        """An argument such as `order_by` on the rows used.

        It is a column's name, or a vector as long as the data or as the rows used.
        """
        if not isinstance(value, str) and np.size(value) == self.n < len(self.frame):
            return column_or_vector(value, self.data, name)
        return column_or_vector(value, self.frame, name).iloc[self.rows]


def build_model(
    formula: str | Formula, data: Any, *, weights: Any = None, smooths: Collection[str] = ()
) -> Model:
    """Calls of the functions named in `smooths`, such as "s", stay out of the design matrix."""
    parsed = parse_formula(formula)
    if parsed.response is None:
        raise InputError(f'The formula "{parsed}" has no response. Write it as "y {parsed}".')
    frame = _snapshot(as_frame(data))
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    terms = expand_terms(parsed, list(frame.columns), smooths)
    evaluator = Evaluator(frame)
    everything: dict[Any, Value] = {
        node: evaluator.variable(node) for node in (parsed.response, *terms.variables)
    }
    _warn_of_undefined(everything, evaluator)
    all_weights = None
    if weights is not None:
        given = column_or_vector(weights, frame, "weights")
        everything["weights"] = all_weights = numeric_vector(given, "weights", allow_missing=True)
    rows, values = complete_rows(everything, frame.index)
    if len(rows) == 0:
        raise _no_rows_left(everything)
    used_weights = None if weights is None else as_numbers(values.pop("weights"), "weights")
    if used_weights is not None:
        check_weights(used_weights, frame.index[rows])
    values = {
        node: value.recoded(value.used_levels()) if isinstance(value, Factor) else value
        for node, value in values.items()
    }
    spec = learn_spec(terms, values, evaluator.states, len(rows))
    return Model(
        formula=parsed,
        spec=spec,
        frame=frame,
        rows=rows,
        response=values[parsed.response],
        response_name=deparse(parsed.response),
        values=values,
        x=spec.matrix(values, len(rows)),
        offset=spec.offset(values),
        weights=used_weights,
        all_weights=all_weights,
    )


def _snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame that later edits by the user do not reach. From pandas 3 on that costs no copy."""
    return frame.copy(deep=pd.__version__.startswith("2."))


def _warn_of_undefined(values: Mapping[Node, Value], evaluator: Evaluator) -> None:
    """log(-1) makes a row incomplete, as in R, but the user may not know that it has."""
    for node, value in values.items():
        if isinstance(node, Name) or not (undefined := missing(value)).any():
            continue
        for name in names_in(node):
            undefined = undefined & ~missing(evaluator(Name(name)))
        if undefined.any():
            warn(
                f"{deparse(node)} is undefined in {undefined.sum()} row(s), which are left out: "
                f"{listing(evaluator.frame.index[undefined], 5)}."
            )


def _no_rows_left(values: Mapping[Any, Value]) -> InputError:
    counts = {
        key if isinstance(key, str) else deparse(key): missing(value).sum()
        for key, value in values.items()
    }
    worst = sorted(counts, key=lambda name: -counts[name])[:5]
    described = ", ".join(f"{name} in {counts[name]}" for name in worst if counts[name])
    return InputError(f"No rows are left: every row has a missing value ({described}).")

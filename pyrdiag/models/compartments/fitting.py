"""Compartment models: sums of exponentials, fitted without start values."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pyrdiag.core.updating import remembers_call, with_dots_replaced
from pyrdiag.data.types import Data, PerRow, Rows, Weights
from pyrdiag.errors import ConvergenceError, InputError, check_count, collect_warnings
from pyrdiag.formula import Formula, parse_formula
from pyrdiag.formula.evaluate import Evaluator
from pyrdiag.formula.syntax import (
    FormulaLike,
    deparse,
)
from pyrdiag.formula.values import as_numbers
from pyrdiag.models.compartments.identifiability import doubts_about, remedy_for
from pyrdiag.models.compartments.model import MOST_COMPARTMENTS, exponential_model, read_time_course
from pyrdiag.models.compartments.search import coarse_searches, from_origin, refine
from pyrdiag.models.nls.fit import NonlinearFit
from pyrdiag.models.nls.fitting import failure, fit_fields, iterate_weights
from pyrdiag.models.nls.nested import nested_curves
from pyrdiag.models.nls.solver import DEFAULT_METHOD, METHODS
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call, Table, to_plain
from pyrdiag.results.printing import format_frame, format_number


@remembers_call
def compartment_fit(
    time: PerRow | Formula,
    y: PerRow | Data | None = None,
    compartments: int = 2,
    *,
    weights: Weights = None,
    subset: Rows = None,
    data: Data | None = None,
) -> "CompartmentFit":
    """Fit y = A exp(-alpha time) + B exp(-beta time) + ..., without start values.

    Parameters
    ----------
    time : array or str
        The times, counted from the dose; the name of their column; or a formula such as
        "cpm ~ time".
    y : array, str or table
        The responses; the name of their column; or, after a formula, its data.
    compartments : int, default 2
        The number of exponentials, from 1 to 4.
    weights : str or array, optional
        As in `nls`: a column's name, an array, or a rule such as "1/y".
    subset : str or array, optional
        The rows to use: R's expression as text, a mask, or positions from 0.
    data : table, optional
        The table that holds the columns named.

    Returns
    -------
    CompartmentFit
        Its rates run from fast to slow.

    Raises
    ------
    InputError
        If there are no more points than parameters, or fewer distinct times.
    ConvergenceError
        If rates merge, a rate runs off or an amplitude falls to zero. It names the phase.

    Notes
    -----
    The best curve peeling and the best sets of rates on a grid are each refined by least squares,
    and the lowest optimum is kept. R's nearest equivalent is `nls` with `SSbiexp`, which fits two
    compartments by the logarithms of their rates.

    References
    ----------
    Sakuma, Statistical inference (3).

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.compartment_fit("cpm ~ time", rd.datasets.load("hippuran"))
    >>> fit.rates.round(3).to_dict()
    {'alpha': 0.12, 'beta': 0.025}
    """
    count = check_count("compartments", compartments, 1, MOST_COMPARTMENTS)
    formula, frame = read_time_course(time, y, data)
    return _fit(formula, frame, count, weights, subset)


def compare_compartments(
    time: PerRow | Formula,
    y: PerRow | Data | None = None,
    most: int = 3,
    *,
    weights: Weights = None,
    subset: Rows = None,
    data: Data | None = None,
) -> Table:
    """Fit one to `most` compartments, and test each against the one before.

    Parameters
    ----------
    time : array or str
        The times, counted from the dose; the name of their column; or a formula such as
        "cpm ~ time".
    y : array, str or table
        The responses; the name of their column; or, after a formula, its data.
    most : int, default 3
        The largest number of compartments, from 2 to 4.
    weights : str or array, optional
        As in `nls`: a column's name, an array, or a rule such as "1/y".
    subset : str or array, optional
        The rows to use: R's expression as text, a mask, or positions from 0.
    data : table, optional
        The table that holds the columns named.

    Returns
    -------
    Table
        A row for each number of compartments, with the F test of `anova` and `aic`. `preferred`
        marks the largest fit without doubts that beats the one before at the 5% level. A number
        that cannot be fitted keeps its row, and a note gives the reason.

    Notes
    -----
    The tests are those of R's `anova` on fits of `nls`. They are approximate, since the extra rate
    means nothing when its amplitude is zero.

    References
    ----------
    Sakuma, Statistical inference (3).

    Examples
    --------
    >>> import pyrdiag as rd
    >>> table = rd.compare_compartments("cpm ~ time", rd.datasets.load("hippuran"), most=2)
    >>> table["preferred"].to_dict()
    {1: False, 2: True}
    """
    counts = range(1, check_count("most", most, 2, MOST_COMPARTMENTS) + 1)
    formula, frame = read_time_course(time, y, data)
    fits, problems = {}, {}
    for count in counts:
        try:
            with collect_warnings():
                fits[count] = _fit(formula, frame, count, weights, subset)
            problems[count] = " ".join(fits[count].notes)
        except (ConvergenceError, InputError) as error:
            if count == 1:
                raise
            problems[count] = str(error)
    call = Call("compare_compartments", {"fits": tuple(fits.values())})
    tests = nested_curves(list(fits.values()), call)
    table = pd.DataFrame(tests).set_axis(list(fits)).reindex(counts).rename_axis("compartments")
    table["aic"] = pd.Series({count: fit.aic for count, fit in fits.items()})
    better = [k for k, fit in fits.items() if not fit.doubts and table["p_value"][k] <= 0.05]
    table["preferred"] = table.index == max(better, default=1)
    notes = [*tests.notes, *(f"{count}: {text}" for count, text in problems.items() if text)]
    return Table.of(table, call, f"Compartment models of {formula}", notes)


def _fit(
    formula: Formula, frame: pd.DataFrame, count: int, weights: Weights, subset: Rows
) -> "CompartmentFit":
    model = exponential_model(formula, frame, count, weights, subset)
    label = deparse(formula.right)
    time = as_numbers(Evaluator(model.data).variable(formula.right), label)
    if not np.isfinite(time).all():
        raise InputError(f"The time {label} is not finite in every row.")
    problem = model.problem(model.weights)
    counted = time if model.weights is None else time[model.weights > 0]
    if (distinct := len(np.unique(counted))) < 2 * count:
        raise InputError(
            f"Too few points: {count} compartment(s) need at least {2 * count} distinct times, "
            f"but there are {distinct}."
        )
    origin = counted.min()
    peeled, ends = coarse_searches(counted - origin, problem, count)
    search, passed_over = refine(model, problem, ends, counted)
    search = iterate_weights(model, search, METHODS[DEFAULT_METHOD])
    if not search.succeeded:
        raise failure(model, search, remedy_for(count))
    doubts = (*passed_over, *doubts_about(search, model, origin))
    rising = [
        f"{name} is negative, so its phase rises, as in absorption."
        for name, value in zip(model.parameters[::2], search.point.theta[::2], strict=True)
        if value < 0
    ]
    start = np.full(2 * count, np.nan) if peeled is None else from_origin(peeled, origin)
    return CompartmentFit(
        call=Call("compartment_fit", {"formula": formula}),
        **fit_fields(model, search, DEFAULT_METHOD, (*doubts, *rising)),
        time=pd.Series(time, model.data.index, name=label),
        peeling=pd.Series(start, list(model.parameters)),
        doubts=doubts,
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CompartmentFit(NonlinearFit):
    """A sum of exponentials, from `compartment_fit`. It has all that a `NonlinearFit` has.

    Attributes
    ----------
    compartments : int
        The number of phases. They run from fast to slow.
    amplitudes, rates : Series
        The coefficients by kind: A, B, C, D and alpha, beta, gamma, delta.
    half_lives, half_lives_se : Series
        log 2 over each rate; NaN for a rate that is not positive.
    auc, auc_se : float
        The area under the curve from time 0 on; NaN if a rate is not positive.
    phases : DataFrame
        A row for each phase, with its amplitude, rate, half-life and area.
    time : Series
        The times of the rows used.
    peeling : Series
        The estimates of curve peeling alone; NaN if the curve cannot be peeled.
    doubts : tuple of str
        The notes that suggest that the data do not support this many compartments.

    Notes
    -----
    The standard errors of half-lives and area are by the delta method. R has no such class.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.compartment_fit("cpm ~ time", rd.datasets.load("hippuran"))
    >>> fit.half_lives.round(1).to_dict()
    {'alpha': 5.8, 'beta': 27.7}
    """

    time: pd.Series
    peeling: pd.Series
    doubts: tuple[str, ...]

    @property
    def compartments(self) -> int:
        return len(self.coef) // 2

    @property
    def amplitudes(self) -> pd.Series:
        return self.coef.iloc[::2]

    @property
    def rates(self) -> pd.Series:
        return self.coef.iloc[1::2]

    @property
    def half_lives(self) -> pd.Series:
        """NaN for a rate that is not positive."""
        return math.log(2) / self.rates.where(self.rates > 0)

    @property
    def half_lives_se(self) -> pd.Series:
        return self.half_lives * self.se.iloc[1::2] / self.rates

    @property
    def _areas(self) -> Floats:
        return np.asarray(self.amplitudes) * np.asarray(self.half_lives) / math.log(2)

    @property
    def auc(self) -> float:
        """The area under the curve from time 0 on; NaN if a rate is not positive."""
        return float(self._areas.sum())

    @property
    def auc_se(self) -> float:
        inverse_rates = np.asarray(self.half_lives) / math.log(2)
        gradient = np.column_stack([inverse_rates, -self._areas * inverse_rates]).ravel()
        return float(self.delta_se(gradient))

    @property
    def phases(self) -> pd.DataFrame:
        columns = {
            "amplitude": self.amplitudes.to_numpy(),
            "rate": self.rates,
            "half_life": self.half_lives,
            "half_life_se": self.half_lives_se,
            "auc": self._areas,
        }
        return pd.DataFrame(columns).rename_axis("phase")

    def update(
        self, formula: FormulaLike | None = None, *, data: Data | None = None, **options: Any
    ) -> Self:
        """As `Fit.update`. The formula is of the response on the time."""
        return super().update(formula or ". ~ .", data=data, **options)

    def _updated_formula(self, change: FormulaLike) -> Formula:
        return with_dots_replaced(self.call["formula"], parse_formula(change))

    def compare(self, most: int = 3) -> Table:
        """`compare_compartments` on this fit's data and weights, up to `most` compartments."""
        weights = self.model.weight_rule or self.weights
        return compare_compartments(self.call["formula"], self.data, most, weights=weights)

    def glance(self) -> pd.DataFrame:
        return (
            super()
            .glance()
            .assign(compartments=self.compartments, auc=self.auc, auc_se=self.auc_se)
        )

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"phases": to_plain(self.phases)}

    def _summary_lines(self) -> list[str]:
        area = f"{format_number(self.auc, 5)} (standard error {format_number(self.auc_se)})"
        phases = ["", "Phases:", format_frame(self.phases), "", f"Area under the curve: {area}"]
        return [*super()._summary_lines(), *phases]

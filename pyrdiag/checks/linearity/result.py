"""The result of a linearity test."""

from dataclasses import dataclass

import pandas as pd

from pyrdiag.formula import Inputs
from pyrdiag.results import HypothesisTest
from pyrdiag.results.printing import format_dropped, format_number, p_clause


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearityTest(HypothesisTest):
    """The result of `linearity_test`: a `HypothesisTest` with the spline that it rests on.

    Attributes
    ----------
    p_value : float
        The bootstrap p-value: (1 + resamples at least as extreme) / (1 + resamples).
    term : str
        The term that was tested.
    f_value, f_df, naive_p_value : float, tuple of float, float
        The usual F test. Its p-value is too small, since the smoothness was chosen from the data.
    critical_p : float
        The calibrated F test rejects if `naive_p_value` is below it.
    edf, reml_edf : float
        The spline's effective degrees of freedom by GCV, and by the restricted likelihood, which is
        steadier. They count the line's 2, as `smooth_spline` does.
    rlrt, distance : float
        The restricted likelihood ratio, and the distance between the two fits.
    explained : float
        The share of the null model's residual sum of squares that the spline removes.
    resamples : DataFrame
        The statistics of every resample.
    partial : DataFrame
        The term's line, curves and partial residuals.
    n, n_dropped, n_resamples : int
        The numbers of rows used, of rows left out for missing values, and of resamples.
    seed : int
        As `rng`, this repeats the test.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> test = rd.linearity_test("mpg ~ wt", rd.datasets.load("mtcars"), n_resamples=999, rng=1)
    >>> round(test.explained, 2), len(test.resamples), test.naive_p_value < test.p_value
    (0.26, 999, True)
    """

    term: str
    n: int
    n_dropped: int
    edf: float
    f_value: float
    f_df: tuple[float, float]
    naive_p_value: float
    critical_p: float
    rlrt: float
    reml_edf: float
    distance: float
    explained: float
    resamples: pd.DataFrame
    partial: pd.DataFrame
    response_name: str
    inputs: Inputs

    @property
    def n_resamples(self) -> int:
        return len(self.resamples)

    @property
    def seed(self) -> int:
        return int(self.call["seed"])

    def tidy(self) -> pd.DataFrame:
        figures = ("edf", "f_value", "naive_p_value", "critical_p", "rlrt", "distance", "explained")
        names = ("term", "statistic", "p_value", *figures, "n", "n_resamples", "seed", "method")
        return pd.DataFrame([{name: getattr(self, name) for name in names}])

    def _summary_lines(self) -> list[str]:
        df1, df2 = map(format_number, self.f_df)
        return [
            *super()._summary_lines(),
            f"{self.n} rows, {self.n_resamples} resamples; spline EDF = {format_number(self.edf)}",
            *format_dropped(self.n_dropped),
            f"naive F = {format_number(self.f_value)} on {df1} and {df2} DF, "
            f"{p_clause(self.naive_p_value)}; critical p* at {100 * self.call['alpha']:g}% = "
            f"{format_number(self.critical_p, 3)}",
        ]

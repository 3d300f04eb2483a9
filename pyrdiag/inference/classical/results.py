"""What the tests and intervals on one or two samples return."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyrdiag.errors import warn
from pyrdiag.inference.classical.samples import Samples
from pyrdiag.results import HypothesisTest, Result, to_plain
from pyrdiag.results.printing import format_column, format_dropped, format_named, printable


def idle_options(reason: str, **are_given: Any) -> list[str]:
    """Warns of the options that were given but do not apply, which R passes over. Returns notes."""
    notes = [f"{name} has no effect {reason}." for name, given in are_given.items() if given]
    for note in notes:
        warn(note)
    return notes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SampleTest(HypothesisTest):
    """A `HypothesisTest` that keeps its samples, as from `var_test` and `cor_test`.

    Attributes
    ----------
    samples : Samples
        Its `x` and `y` are the values that were tested; `y` is None for one sample.
    n_dropped : int
        The number of missing values, or of incomplete pairs, that were left out.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> test = rd.cor_test("~ Ozone + Wind", rd.datasets.load("airquality"))
    >>> len(test.samples.x), test.n_dropped
    (116, 37)
    """

    samples: Samples

    @property
    def n_dropped(self) -> int:
        return self.samples.n_dropped

    def _summary_lines(self) -> list[str]:
        lines = super()._summary_lines()
        if isinstance(self.df, tuple):
            lines[3] = lines[3].replace("df1", "num df").replace("df2", "denom df")
        return [*lines, *format_dropped(self.n_dropped)]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TTest(SampleTest):
    """The result of `t_test`: a `SampleTest` of one mean or two.

    Attributes
    ----------
    estimate : float or tuple of float
        The mean, the mean difference of pairs, or the means of two samples.
    stderr : float
        The standard error of the mean or difference, for which `conf_int` is the interval.
    cochran_critical : float or None
        The critical value of t by Cochran's rule; only Welch's test has it.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> test = rd.t_test("mpg ~ am", rd.datasets.load("mtcars"))
    >>> round(test.stderr, 3), round(test.cochran_critical, 3)
    (1.923, 2.163)
    """

    stderr: float
    cochran_critical: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "stderr": self.stderr,
            "cochran_critical": self.cochran_critical,
        }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WilcoxonTest(SampleTest):
    """The result of `wilcox_test`: a `SampleTest` of ranks.

    Attributes
    ----------
    z : float
        The statistic as a normal deviate, whether or not the p-value came from it.
    is_exact, has_ties : bool
        Whether the p-value is exact, and whether any ranks are tied.
    middle : tuple of float or None
        With `conf_int=True`, the two middle pairwise averages or differences. Their mean is the
        Hodges-Lehmann `estimate`.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> test = rd.wilcox_test([48, 54, 51, 42, 46, 49], [47, 59, 55, 53, 58])
    >>> test.statistic, round(test.p_value, 3), test.is_exact
    (5.0, 0.082, True)
    """

    z: float
    is_exact: bool
    has_ties: bool
    middle: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Interval(Result):
    """An estimate with its confidence interval, as from `median_ci`.

    Attributes
    ----------
    estimate : float
        The figure that `estimate_name` names.
    conf_int : tuple of float
        The lower and the upper limit, which may be infinite.
    conf_level : float
        The level of the interval.
    method : str
        The title of the printout.
    samples : Samples
        Its `x` and `y` are the values that were used.
    n_dropped : int
        The number of missing values, or of incomplete pairs, that were left out.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> interval = rd.median_ci(rd.datasets.load("airquality")["Ozone"])
    >>> interval.estimate, interval.conf_int, interval.n_dropped
    (31.5, (23.0, 39.0), 37)
    """

    method: str
    estimate: float
    estimate_name: str
    conf_int: tuple[float, float]
    conf_level: float
    samples: Samples

    @property
    def n_dropped(self) -> int:
        return self.samples.n_dropped

    def _limit_lines(self) -> list[str]:
        heading = f"{100 * self.conf_level:g} percent confidence interval:"
        return [heading, " " + " ".join(format_column(self.conf_int, 7))]

    def _summary_lines(self) -> list[str]:
        return [
            f"        {self.method}",
            "",
            f"data:  {printable(self.samples.name)}",
            *self._limit_lines(),
            "sample estimates:",
            format_named({self.estimate_name: self.estimate}, 7),
            *format_dropped(self.n_dropped),
        ]

    def tidy(self) -> pd.DataFrame:
        row = {
            "estimate": self.estimate,
            "conf_low": self.conf_int[0],
            "conf_high": self.conf_int[1],
        }
        return pd.DataFrame([row | {"conf_level": self.conf_level, "method": self.method}])

    def glance(self) -> pd.DataFrame:
        """The same row as `tidy()`."""
        return self.tidy()

    def to_dict(self) -> dict[str, Any]:
        return to_plain({**self.tidy().iloc[0], "notes": self.notes})

"""The methods that every fitted model has."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any, Self

import numpy as np
import pandas as pd

from pyrdiag.core.contract import FittedModel, counted_rows, wald_df
from pyrdiag.core.prediction import predict
from pyrdiag.core.residuals import (
    RESIDUAL_TYPES,
    partial_residuals,
    residuals_of,
    response_distribution,
)
from pyrdiag.core.sandwich.reading import Vcov, read_vcov
from pyrdiag.core.tables import BROOM_NAMES, coefficient_table, deletion_columns
from pyrdiag.core.updating import updated_formula
from pyrdiag.data.frames import as_frame
from pyrdiag.data.types import Data, Weights
from pyrdiag.errors import InputError, check_choice, check_count
from pyrdiag.formula import Formula, parse_formula
from pyrdiag.formula.design import MAX_CELLS
from pyrdiag.formula.offsets import OFFSET_COLUMN
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.numerics.runner import Rng, block_generator, seed_of
from pyrdiag.numerics.types import Floats
from pyrdiag.results import interval_table, to_plain
from pyrdiag.results.printing import format_dropped
from pyrdiag.results.types import text_html


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(FittedModel):
    """A fitted model. Every model's result has these attributes and methods.

    Attributes
    ----------
    coef, se : Series
        The estimates and their standard errors, by R's names; NaN where aliased.
    fitted, residuals, linear_predictors : Series
        Indexed like the rows used.
    hat : array
        The leverages of those rows; zero where the weight is.
    n, n_dropped : int
        The number of rows used, as R's `nobs`, and the number left out for missing values.
    df_residual : float
        The residual degrees of freedom.
    log_lik, aic, bic : float
        As in R. NaN for a family without a likelihood.
    formula : str
        The model, as R prints it.
    data : DataFrame
        The model's columns, on the rows used.
    family : Family
        It has a `name` and a `link`.
    anova : Table or None
        If `step` chose the model, the path to it.
    notes : tuple of str
        The caveats, which end the printout.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
    >>> isinstance(fit, rd.Fit), fit.n, round(fit.aic, 2)
    (True, 50, 419.16)
    """

    @cached_property
    def hat(self) -> Any:
        linear, variances = self.linearisation, np.empty(self.model.n)
        for block, design in linear.design_blocks(linear.predictor, self.model.fitted_rows):
            variances[block] = np.einsum("ij,ij->i", design, design)
        return np.where(linear.weights > 0, variances * linear.weights, 0.0)

    @property
    def df_log_lik(self) -> float:
        """The parameters that AIC and BIC count."""
        return self.n - self.df_residual + self.family.n_estimated_parameters

    @property
    def log_lik(self) -> float:
        return self._log_lik

    @cached_property
    def _log_lik(self) -> float:
        """That of the response given the fitted means, on which AIC and BIC rest."""
        residuals, weights = self.residuals.to_numpy(), self.response.weights
        return self.family.log_lik(residuals, np.zeros(len(weights)), weights, weights)

    @property
    def aic(self) -> float:
        return 2 * self.df_log_lik - 2 * self._log_lik

    @property
    def bic(self) -> float:
        return math.log(self.n) * self.df_log_lik - 2 * self._log_lik

    def vcov(self) -> pd.DataFrame:
        """The covariance of `coef`, as R's `vcov`; NaN where aliased."""
        return self.linearisation.covariance(self.coef.index)

    def confint(self, *, level: float = 0.95, vcov: Vcov = None) -> pd.DataFrame:
        """Wald intervals for the coefficients, at the confidence `level`. For `vcov` see `tidy`."""
        margin = self.wald_quantile(level) * self._standard_errors(vcov)
        return interval_table(self.coef - margin, self.coef + margin, level)

    def _standard_errors(self, vcov: Vcov) -> Floats:
        return self.se.to_numpy() if vcov is None else read_vcov(self, vcov).se

    def predict(
        self,
        newdata: Data | None = None,
        *,
        type: str = "link",
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        weights: Weights = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict, as R's `predict`.

        Parameters
        ----------
        newdata : table, optional
            By default the rows used. An incomplete row gets NaN.
        type : {"link", "response", "terms"}
            The scale. "terms" gives a column for each term, on the scale of the link.
        se_fit : bool
            Add the standard errors.
        interval : {"none", "confidence", "prediction"}
            A confidence interval is for the mean. It is made on the scale of the link, and mapped
            to that of the response. A prediction interval is for a new response.
        level : float
            The interval's level.
        weights : str, float or array, optional
            The new rows' weights, or their binomial trials, for a prediction interval.

        Returns
        -------
        Series or DataFrame
            With `interval` or `se_fit`, a frame of `fit`, `lwr`, `upr` and `se_fit`. By term, each
            of those is a block of columns.

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
        >>> fit.predict({"speed": [10]}, interval="prediction").round(2)
             fit   lwr   upr
        0  21.74 -9.81  53.3
        """
        options: dict[str, Any] = {"interval": interval, "level": level, "weights": weights}
        return predict(self, self.linearisation, newdata, type=type, se_fit=se_fit, **options)

    def resid(self, type: str = "response", *, rng: Rng = None) -> pd.Series | pd.DataFrame:
        """The residuals, as R's `residuals`.

        Parameters
        ----------
        type : {"response", "pearson", "deviance", "working", "partial", "quantile"}
            Partial residuals are each term plus the working residuals. Quantile residuals are
            standard normal under the model, whatever its family.
        rng : int or Generator, optional
            Quantile residuals of counts are random.

        Returns
        -------
        Series or DataFrame
            Indexed like `fitted`; partial residuals have a column for each term.

        References
        ----------
        Dunn and Smyth (1996), Randomized quantile residuals.

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
        >>> fit.resid("partial").head(2).round(2)
           speed
        0 -40.98
        1 -32.98
        """
        if check_choice("type", type, RESIDUAL_TYPES) == "partial":
            return partial_residuals(self)
        return pd.Series(residuals_of(self, type, rng), self.fitted.index, copy=True)

    def simulate(self, nsim: int = 1, *, rng: Rng = None) -> pd.DataFrame:
        """Draw responses from the fitted model, as R's `simulate`.

        Parameters
        ----------
        nsim : int
            The number of draws.
        rng : int or Generator, optional
            The same seed gives the same draws.

        Returns
        -------
        DataFrame
            Columns `sim_1`, `sim_2` and so on. Binomial draws are proportions. Rows of weight
            zero get NaN.

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
        >>> fit.simulate(3, rng=1).shape
        (50, 3)
        """
        nsim = check_count("nsim", nsim, 1, MAX_CELLS // self.model.n)
        family, distribution = response_distribution(self, "simulation")
        used, generator = counted_rows(self.response.weights), block_generator(seed_of(rng), 0)
        drawn = np.full((nsim, self.model.n), np.nan)
        counts = distribution.rvs((nsim, self.response.n), random_state=generator)
        drawn[:, used] = counts / family.denominators(self.response.trials[used])
        names = [f"sim_{number}" for number in range(1, nsim + 1)]
        return pd.DataFrame(drawn.T, self.fitted.index, names)

    def update(
        self, formula: FormulaLike | None = None, *, data: Data | None = None, **options: Any
    ) -> Self:
        """Fit the model again with changes, as R's `update`.

        Parameters
        ----------
        formula : str, optional
            A dot stands for that side of the present formula, as in ". ~ . - x".
        data : table, optional
            By default the data as they were when this model was fitted.
        **options
            Options of the function that made this fit. The others stay as they were.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.lm("mpg ~ wt + hp", rd.datasets.load("mtcars"))
        >>> fit.update("log(.) ~ . - hp + qsec").formula
        'log(mpg) ~ wt + qsec'
        """
        if self.origin is None:
            raise InputError("This fit is of a response that is not in its data. Update the first.")
        frame = self.model.frame.drop(columns=OFFSET_COLUMN, errors="ignore")
        frame = frame if data is None else as_frame(data)
        changed = self.origin.formula if formula is None else self._updated_formula(formula)
        fit: Self = self.origin.function(changed, data=frame, **{**self.origin.options, **options})
        return fit

    def _updated_formula(self, change: FormulaLike) -> Formula:
        assert self.origin is not None
        columns = [name for name in self.model.frame.columns if name != OFFSET_COLUMN]
        return updated_formula(parse_formula(self.origin.formula), change, columns)

    @abstractmethod
    def glance(self) -> pd.DataFrame:
        """One row that describes the whole fit, as broom's `glance()`."""

    def _glance_at(self, *names: str) -> pd.DataFrame:
        return pd.DataFrame([{name: getattr(self, name) for name in names} | {"nobs": self.n}])

    def tidy(
        self, *, conf_int: bool = False, conf_level: float = 0.95, vcov: Vcov = None
    ) -> pd.DataFrame:
        """One row for each coefficient, as broom's `tidy()`.

        Parameters
        ----------
        conf_int, conf_level
            Add the limits of `confint()`, at that level.
        vcov : matrix, function or str, optional
            A covariance in place of the fit's own: a matrix, a function of the fit such as
            `vcov_hc`, or a text such as "HC3", "vcovCL(cluster = ~ id)" or "NeweyWest(lag = 4)".

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
        >>> fit.tidy(vcov="HC3")["std_error"].round(3).tolist()
        [5.932, 0.428]
        """
        chosen = {} if vcov is None else {"vcov": read_vcov(self, vcov)}
        se = self._standard_errors(chosen.get("vcov"))
        table = coefficient_table(self.coef, se, wald_df(self))
        if conf_int:
            table[["conf_low", "conf_high"]] = self.confint(level=conf_level, **chosen).to_numpy()
        return table

    def augment(
        self,
        newdata: Data | None = None,
        *,
        se_fit: bool = False,
        interval: str = "none",
        conf_level: float = 0.95,
        type_predict: str = "response",
        type_residuals: str | None = None,
    ) -> pd.DataFrame:
        """The data with the fit's figures for each row, as broom's `augment()`.

        Parameters
        ----------
        newdata : table, optional
            By default the rows used. New rows get only the predictions.
        se_fit, interval, conf_level
            As in `predict`. They add `.se.fit`, and `.lower` and `.upper`.
        type_predict : {"response", "link"}
            The scale of `.fitted`.
        type_residuals : {"response", "pearson", "deviance", "working"}, optional
            The type of `.resid`; by default that of `residuals`.

        Returns
        -------
        DataFrame
            With `.fitted`, `.resid`, `.hat`, `.sigma`, `.cooksd` and `.std.resid`. The last four
            are those of `influence`; `.sigma` is the residual deviation without the row.

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
        >>> fit.augment().head(1).round(3)
           speed  dist  .fitted  .resid   .hat  .sigma  .cooksd  .std.resid
        0      4     2   -1.849   3.849  0.115  15.531    0.005       0.266
        """
        check_choice("type_predict", type_predict, ("response", "link"))
        kind = check_choice(
            "type_residuals", type_residuals or self.residual_type, RESIDUAL_TYPES[:4]
        )
        predicted = self.predict(
            newdata, type=type_predict, se_fit=se_fit, interval=interval, level=conf_level
        )
        table = predicted.to_frame("fit") if isinstance(predicted, pd.Series) else predicted
        added = {BROOM_NAMES[name]: column.to_numpy() for name, column in table.items()}
        if newdata is not None:
            return as_frame(newdata, "newdata").assign(**added)
        own = self.fitted if type_predict == "response" else self.linear_predictors
        added |= {".fitted": own.to_numpy(), ".resid": residuals_of(self, kind)}
        return self.data.assign(**added, **self._influence_columns())

    def _influence_columns(self) -> dict[str, Floats]:
        return {".hat": np.asarray(self.hat), **deletion_columns(self)}

    def to_dict(self) -> dict[str, Any]:
        return to_plain(
            {
                "n": self.n,
                "coefficients": self.coef,
                "standard_errors": self.se,
                "model": self.call.function,
                "formula": self.formula,
                "n_dropped": self.n_dropped,
                "summary": self.glance().to_dict("records")[0],
                "notes": self.notes,
            }
        )

    def _row_lines(self) -> list[str]:
        """The printout's lines on the rows that do not count."""
        unweighted = self.model.n - self.n
        zero = [f"  ({unweighted} of the rows have weight zero)"] if unweighted else []
        return [*self.model.subset_lines(), *format_dropped(self.n_dropped), *zero]

    def _repr_html_(self) -> str:
        heading = text_html([f"{self.call.function}: {self.formula}"])
        dropped = f"{self.n_dropped} incomplete rows were left out." if self.n_dropped else ""
        return heading + self._as_html(self.glance(), self.tidy()) + text_html([dropped])


@singledispatch
def as_fit(value: object, function: str) -> Fit:
    """The fit that `function` was given. A result that stands for one registers here."""
    if not isinstance(value, Fit):
        raise InputError(
            f"{function}() takes a fitted model, such as lm(formula, data), not "
            f"{type(value).__name__}."
        )
    return value

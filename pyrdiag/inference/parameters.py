"""The t test of two parameters, within one fit or between two."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.core.fit import Fit
from pyrdiag.errors import InputError, check_level, check_number, did_you_mean
from pyrdiag.inference.classical.means import t_test_fields
from pyrdiag.models.lm import LinearFit
from pyrdiag.models.nls.fit import NonlinearFit
from pyrdiag.numerics.distributions import student
from pyrdiag.results import Call, HypothesisTest
from pyrdiag.results.printing import format_number


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParameterComparison(HypothesisTest):
    """The result of `compare_parameters`: a `HypothesisTest` of a difference.

    Attributes
    ----------
    estimate : tuple of float
        The two parameters. `conf_int` is for the first less the second.
    stderr : float
        The standard error of that difference.
    cochran_critical : float or None
        The critical value of t by Cochran's rule; None within one fit.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> mtcars = rd.datasets.load("mtcars")
    >>> manual, automatic = (rd.lm("mpg ~ wt", mtcars[mtcars["am"] == am]) for am in (1, 0))
    >>> test = rd.compare_parameters(manual, automatic, "wt")
    >>> round(test.stderr, 3), round(test.cochran_critical, 3)
    (1.472, 2.176)
    """

    stderr: float
    cochran_critical: float | None

    def _summary_lines(self) -> list[str]:
        lines = super()._summary_lines()
        if self.cochran_critical is not None:
            lines.append(f"Cochran's critical value of |t|: {format_number(self.cochran_critical)}")
        return lines

    def tidy(self) -> pd.DataFrame:
        return super().tidy().assign(std_error=self.stderr, cochran_critical=self.cochran_critical)


def compare_parameters(
    fit: Fit,
    *others: Fit | str,
    mu: float = 0.0,
    alternative: str = "two.sided",
    conf_level: float = 0.95,
) -> ParameterComparison:
    """The t test that one parameter less another is `mu`, within one fit or between two.

    Parameters
    ----------
    fit : Fit
        A fit of `nls`, `compartment_fit` or `lm`.
    *others : Fit or str
        Within one fit, two names: `compare_parameters(fit, "alpha", "beta")`. Between fits to
        separate data, the second fit and a name: `compare_parameters(fit1, fit2, "alpha")`, with a
        second name if the fits name it differently.
    mu : float, default 0
        The difference under the null hypothesis.
    alternative : {"two.sided", "less", "greater"}, default "two.sided"
        The direction of the alternative hypothesis.
    conf_level : float, default 0.95
        The level of the interval.

    Returns
    -------
    ParameterComparison

    Notes
    -----
    Base R has no equivalent. Within one fit the test uses the covariance of the two estimates.
    Between fits it has Welch's degrees of freedom.

    References
    ----------
    Sakuma, Statistical inference (3).

    Examples
    --------
    >>> import pyrdiag as rd
    >>> mtcars = rd.datasets.load("mtcars")
    >>> manual, automatic = (rd.lm("mpg ~ wt", mtcars[mtcars["am"] == am]) for am in (1, 0))
    >>> test = rd.compare_parameters(manual, automatic, "wt")
    >>> round(test.statistic, 3), round(test.p_value, 3)
    (-3.6, 0.002)
    """
    alternative = student.check_alternative(alternative)
    mu, level = check_number("mu", mu), check_level("conf_level", conf_level)
    fits, names = _fits_and_names((fit, *others))
    estimates = tuple(float(each.coef[name]) for each, name in zip(fits, names, strict=True))
    is_within = fits[0] is fits[1]
    if is_within:
        contrast = 1.0 * (fit.coef.index == names[0]) - 1.0 * (fit.coef.index == names[1])
        stderr = math.sqrt(contrast @ fit.vcov().fillna(0).to_numpy() @ contrast)
        df, cochran, labels = fit.df_residual, None, names
    else:
        errors = [float(each.se[name]) for each, name in zip(fits, names, strict=True)]
        dfs = [each.df_residual for each in fits]
        stderr, df = math.hypot(*errors), student.welch_df(errors, dfs)
        cochran = student.cochran_critical(errors, dfs, alternative, level)
        labels = (f"{names[0]} of fit 1", f"{names[1]} of fit 2")
    difference = estimates[0] - estimates[1]
    options = {"names": names, "mu": mu}
    test = ParameterComparison(
        call=Call("compare_parameters", {"fits": fits, **options}),
        notes=tuple(dict.fromkeys(fits[0].notes + fits[1].notes)),
        method="t-test of two parameters of one fit",
        **t_test_fields("difference", difference, mu, stderr, df, alternative, level),
        estimate=estimates,
        estimate_names=labels,
        data_name=" and ".join(labels),
        cochran_critical=cochran,
    )
    return test if is_within else replace(test, method="Welch t-test of parameters of two fits")


def _fits_and_names(arguments: Sequence[Any]) -> tuple[tuple[Any, Any], tuple[str, str]]:
    names = [item for item in arguments if isinstance(item, str)]
    fits = [item for item in arguments if not isinstance(item, str)]
    for item in fits:
        if not isinstance(item, NonlinearFit | LinearFit):
            kind = item.call.function if isinstance(item, Fit) else type(item).__name__
            raise InputError(
                f"compare_parameters() takes fits of nls, compartment_fit or lm, not {kind}."
            )
    is_shaped = (len(fits), len(names)) in ((1, 2), (2, 1), (2, 2)) and arguments[0] is fits[0]
    if not is_shaped or (fits[0] is fits[-1] and names[0] == names[-1]):
        raise InputError(
            'Give one fit and two parameters, as in compare_parameters(fit, "alpha", "beta"), or '
            'two fits and a parameter, as in compare_parameters(fit1, fit2, "alpha").'
        )
    for fit, name in ((fits[0], names[0]), (fits[-1], names[-1])):
        if name not in fit.coef.index:
            raise InputError(
                f"There is no parameter {name!r}. {did_you_mean(name, fit.coef.index)}"
            )
        if fit.is_exact or not fit.se[name] > 0:
            raise InputError(f"{name!r} has no standard error, as it is aliased or the fit exact.")
    responses = [fit.model.y for fit in fits]
    if fits[0] is not fits[-1] and np.array_equal(responses[0], responses[1]):
        raise InputError(
            "Both fits have the same responses, so their estimates are not independent. "
            "Compare nested fits with anova()."
        )
    return (fits[0], fits[-1]), (names[0], names[-1])

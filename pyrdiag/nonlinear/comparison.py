"""Tests between nested curves, and between two parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from pyrdiag.errors import ConvergenceError, InputError, check_level, check_number, did_you_mean
from pyrdiag.linear.anova import anova, nested_table
from pyrdiag.linear.lm import LinearFit
from pyrdiag.nonlinear.fit import NonlinearFit
from pyrdiag.numerics import student
from pyrdiag.numerics.curve_solver import DEFAULT_METHOD, METHODS, descend
from pyrdiag.results import Call, Fit, HypothesisTest, Table
from pyrdiag.results.printing import format_number


@anova.register
def _curve_anova(fit: NonlinearFit, *more: Any, **options: Any) -> Table:
    if options:
        raise InputError(f"anova() of nonlinear fits has no option {next(iter(options))!r}.")
    if not more:
        raise InputError("anova() of a nonlinear fit needs another, nested in it or around it.")
    fits = (fit, *more)
    for place, other in enumerate(more, 2):
        _check_same_data(fit, other, place)
    table = nested_curves(fits, Call("anova", {"fits": fits}))
    rss = table["rss"].to_numpy()
    for place, (first, second) in enumerate(pairwise(fits), 1):
        added, fall = first.df_residual - second.df_residual, rss[place - 1] - rss[place]
        if added == 0 or np.sign(added) * fall < -1e-8 * rss[place]:
            fault = "the larger fits worse" if added else "they have as many parameters"
            raise InputError(
                f"Models {place} and {place + 1} are not nested, or one is at a local optimum: "
                f"{fault}. Compare their aic instead."
            )
    table.notes += tuple(dict.fromkeys(note for each in fits for note in each.notes))
    return table


def _check_same_data(first: NonlinearFit, other: Any, place: int) -> None:
    if not isinstance(other, NonlinearFit):
        raise InputError(f"Model {place} is not a nonlinear fit. Fit it with nls() too.")
    a, b = first.model, other.model
    if not (first.fitted.index.equals(other.fitted.index) and np.array_equal(a.y, b.y)):
        raise InputError(
            f"Models 1 and {place} differ in their rows ({len(a.y)} and {len(b.y)}) or responses. "
            "Fit both to the same data."
        )
    if a.is_reweighted or b.is_reweighted:
        are_same = a.weight_rule == b.weight_rule
    else:
        weights = [np.ones(len(m.y)) if m.weights is None else m.weights for m in (a, b)]
        are_same = np.allclose(weights[0], weights[1], rtol=1e-12, atol=0)
    if not are_same:
        raise InputError(f"Models 1 and {place} have different weights.")


def nested_curves(fits: Sequence[NonlinearFit], call: Call) -> Table:
    """As in R, each F is against the variance of the larger of its two fits."""
    largest = min(fits, key=lambda fit: fit.df_residual)
    rss = np.array([_rss_with_weights_of(largest, fit) for fit in fits])
    table = nested_table(fits, list(rss), call)
    res_df = table["res_df"].to_numpy()
    larger = np.arange(len(fits)) - (table["df"] < 0).to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        table["statistic"] = np.maximum(table["mean_sq"], 0) * res_df[larger] / rss[larger]
    table["p_value"] = special.fdtrc(table["df"].abs(), res_df[larger], table["statistic"])
    refitted = "Every model is refitted with the final weights of the largest."
    table.notes = (refitted,) if largest.model.is_reweighted else ()
    return table


def _rss_with_weights_of(largest: NonlinearFit, fit: NonlinearFit) -> float:
    if fit is largest or not fit.model.is_reweighted:
        return fit.deviance
    descent = descend(fit.linearised(largest.weights), METHODS[DEFAULT_METHOD])
    if not descent.succeeded:
        raise ConvergenceError(
            f'"{fit.formula}" does not converge with the weights of the largest model. '
            "Compare the models under fixed weights."
        )
    return descent.point.rss


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParameterComparison(HypothesisTest):
    """`cochran_critical` is what |t| must exceed by Cochran's rule; None within one fit."""

    stderr: float
    cochran_critical: float | None

    def _summary_lines(self) -> list[str]:
        lines = super()._summary_lines()
        if self.cochran_critical is not None:
            lines.append(f"Cochran's critical value of |t|: {format_number(self.cochran_critical)}")
        return lines

    def tidy(self) -> Any:
        return super().tidy().assign(std_error=self.stderr, cochran_critical=self.cochran_critical)


def compare_parameters(
    fit: Any,
    *others: Any,
    mu: float = 0.0,
    alternative: str = "two.sided",
    conf_level: float = 0.95,
) -> ParameterComparison:
    """Test whether the first parameter less the second is `mu`.

    Within one fit: `compare_parameters(fit, "alpha", "beta")`. Between fits to separate data:
    `compare_parameters(fit1, fit2, "alpha")`, with a second name if the fits name it differently.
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
    statistic = (difference - mu) / stderr
    options = {"names": names, "mu": mu}
    test = ParameterComparison(
        call=Call("compare_parameters", {"fits": fits, **options}),
        notes=tuple(dict.fromkeys(fits[0].notes + fits[1].notes)),
        method="t-test of two parameters of one fit",
        statistic=statistic,
        statistic_name="t",
        df=df,
        p_value=student.p_value(statistic, df, alternative),
        estimate=estimates,
        estimate_names=labels,
        conf_int=student.interval(difference, stderr, df, alternative, level),
        conf_level=level,
        alternative=alternative,
        hypothesis=student.hypothesis("difference", alternative, mu),
        data_name=" and ".join(labels),
        stderr=stderr,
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

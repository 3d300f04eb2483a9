"""`anova`, which each kind of fit answers in its own way."""

from collections.abc import Callable
from functools import singledispatch, wraps
from typing import Any, TypeVar, cast

from pyrdiag.core.fit import Fit
from pyrdiag.errors import InputError
from pyrdiag.inference.anova.marginal import marginal_table
from pyrdiag.results import Table

Generic = TypeVar("Generic", bound=Callable[..., Table])
_TYPES = {"1": 1, "I": 1, "2": 2, "II": 2, "3": 3, "III": 3}
_TYPES_OF_GLS = ("sequential", "marginal")
_OF_MARGINAL_TESTS = ("vcov", "white_adjust", "test_statistic", "singular_ok")


def _with_marginal_tests(generic: Generic) -> Generic:
    """Types II and III are written once for all fits. `wraps` keeps `register` for the rest."""

    @wraps(generic)
    def by_type(fit: Fit, *more: Fit, type: Any = None, **options: Any) -> Table:
        if isinstance(type, str) and type in _TYPES_OF_GLS:
            return generic(fit, *more, type=type, **options)
        number = 1 if type is None else _TYPES.get(str(type).removesuffix(".0"))
        if number is None:
            raise InputError(f'type={type!r} is not supported. Give 1, 2, 3, "I", "II" or "III".')
        if number > 1 and more:
            raise InputError(f"type={type!r} tests the terms of one fit. Leave it out for several.")
        if number > 1:
            return marginal_table(fit, number, **options)
        if misplaced := [name for name in _OF_MARGINAL_TESTS if name in options]:
            raise InputError(
                f"anova() has no option {misplaced[0]!r} without type=2 or type=3. To compare "
                "fits under another covariance, use waldtest()."
            )
        return generic(fit, *more, **options)

    return cast(Generic, by_type)


@_with_marginal_tests
@singledispatch
def anova(fit: Fit, *more: Fit, **options: Any) -> Table:
    """The tests of one fit's terms, or the comparison of several nested fits.

    Parameters
    ----------
    fit : Fit
        A fit of `lm`, `glm`, `glm_nb`, `gls`, `gam` or `nls`. With one fit, its terms are added
        first to last. The terms of a gam get Wald tests, each given all the others. A fit of `nls`
        needs a second fit to compare it with.
    *more : Fit
        Fits of the same kind to the same rows. Each is compared with the one before it.
    **options
        `test`, for glm and for several gams, is "Chisq", "LRT" (the same) or "F". By default it
        is the chi-squared test if the scale is known, and else the F test. Several linear models
        also take "Rao", "Cp" and a known variance, `scale`. One fit of `gls` takes nlme's
        `type="marginal"`, `terms` and `L`; for several, `test` is a flag.

        `type=2` tests each term of one fit given all that do not contain it, and `type=3` given
        all others. They take any fit that has terms, and these options:

        - `test` or `test_statistic`: for glm "LR" (the default), "Wald" or "F"; for fits other
          than lm and glm, Wald's test as "Chisq" or "F".
        - `vcov`: a covariance for Wald tests, as in `coeftest`. `white_adjust=True` is "HC3".
        - `error`: a fit that gives the variance of F tests. `error_estimate`, for those of a glm,
          is "pearson", "dispersion" or "deviance". `error_df` is for Wald's F tests.
        - `singular_ok`: allow aliased coefficients. By default only type II does.

    Returns
    -------
    Table
        A row for each term or fit, with `df`, `statistic` and `p_value` beside the sums of squares
        or deviances.

    Raises
    ------
    InputError
        If the fits differ in their rows, responses, weights or family, or are seen not to be
        nested.

    Notes
    -----
    In R, `anova`; with `type`, `car::Anova`.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> mtcars = rd.datasets.load("mtcars")
    >>> table = rd.anova(rd.lm("mpg ~ wt", mtcars), rd.lm("mpg ~ wt + hp", mtcars))
    >>> table.loc[2, ["df", "statistic", "p_value"]].round(4).to_dict()
    {'df': 1.0, 'statistic': 12.3813, 'p_value': 0.0015}
    >>> rd.anova(rd.lm("mpg ~ wt * hp", mtcars), type=2)["sum_sq"].round(1).to_dict()
    {'wt': 252.6, 'hp': 83.3, 'wt:hp': 65.3, 'Residuals': 129.8}
    """
    if isinstance(fit, Fit):
        raise InputError(
            f"A fit of {fit.call.function}() has no sequential tests, nor comparisons here. "
            "Use type=2, or waldtest()."
        )
    raise InputError(
        f"anova() takes fits of lm, glm, glm_nb, gls, gam, bam or nls, not {type(fit).__name__}."
    )

"""`drop1` and `add1`."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyrdiag.core.fit import Fit
from pyrdiag.core.updating import refuse_options
from pyrdiag.errors import InputError, listing, warn
from pyrdiag.formula import Formula
from pyrdiag.formula.terms import Term, term_label
from pyrdiag.inference.selection.kinds import completed, neighbours_of, selectable
from pyrdiag.inference.selection.neighbours import NONE, Neighbours
from pyrdiag.inference.selection.refitting import Refitter, formula_of, model_of
from pyrdiag.inference.selection.scope import (
    TermChoice,
    absent,
    addable,
    changed,
    droppable,
    own_terms,
    read_terms,
    terms_of,
)
from pyrdiag.results import Call, Table
from pyrdiag.results.printing import format_dropped

_OPTIONS = ("scope", "scale", "test", "k")
_R_ARGUMENTS = {
    "x": "The design is built once for all the terms. Leave it out.",
    "all_cols": "All the columns are used, as by default in R. Leave it out.",
    "trace": "The table has every model that was tried. Leave it out.",
}
_TESTS = {"F": "F", "Chisq": "chi-squared", "LRT": "chi-squared", "Rao": "Rao's score"}


def drop1(
    fit: Fit,
    scope: TermChoice | None = None,
    *,
    scale: float = 0,
    test: str = "none",
    k: float = 2,
    **unsupported: Any,
) -> Table:
    """Compare a model with those that lack one of its terms.

    Parameters
    ----------
    fit : Fit
        A fit of `lm`, `glm`, `glm_nb`, `gam`, `gls` by ML, `ridge`, `pwss` or `free_knot_gam`.
    scope : str or list of str, optional
        The terms to drop, as a formula or by their labels. By default they are those that no other
        term contains; "~ ." gives them all.
    scale : float, default 0
        A known dispersion, for `lm` and `glm`. With it, `lm` gets Mallows' Cp in place of AIC.
    test : {"none", "F", "Chisq", "LRT", "Rao"}, default "none"
        "Chisq" and "LRT" are the likelihood-ratio test. "Rao", the score test, is for `glm`.
    k : float, default 2
        The price of a parameter in the AIC. log(n) gives the BIC.
    **unsupported
        R's other arguments are refused by name.

    Returns
    -------
    Table
        A row "<none>" for the fit and one for each term: `df`, the sums of squares or the
        `deviance`, `aic`, and with a test `statistic` and `p_value`.

    Raises
    ------
    InputError
        If the model has no terms to choose among, or the test does not hold for it.

    Notes
    -----
    In R, `drop1`. Every model has the fit's own rows, even if dropping a term would complete
    others. The AIC is R's `extractAIC`, which for `lm` differs from `fit.aic` by a constant.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lm("mpg ~ wt * hp + qsec", rd.datasets.load("mtcars"))
    >>> rd.drop1(fit, test="F")[["df", "aic", "p_value"]].round(3)
             df     aic  p_value
    term
    <none>  NaN  52.573      NaN
    qsec    1.0  52.799    0.174
    wt:hp   1.0  64.331    0.001
    """
    refuse_options("drop1", unsupported, _OPTIONS, _R_ARGUMENTS)
    formula = formula_of(fit := selectable(fit, "drop1"))
    if scope is None:
        terms = droppable(terms_of(formula))
    else:
        given = read_terms(scope, formula)
        terms = own_terms(terms_of(given) if isinstance(given, Formula) else given, formula)
    neighbours = neighbours_of(fit, Refitter.within(fit, formula), scale, k)
    in_r = None if scope is None else tuple(map(term_label, terms))
    return _table("drop1", neighbours, terms, _read_test(test, neighbours), in_r)


def add1(
    fit: Fit,
    scope: TermChoice,
    *,
    scale: float = 0,
    test: str = "none",
    k: float = 2,
    **unsupported: Any,
) -> Table:
    """Compare a model with those that have one term more.

    Parameters
    ----------
    fit : Fit
        As in `drop1`.
    scope : str or list of str
        The largest model, such as "~ .^2 + x", where the dot is what the fit has. An interaction is
        tried only if the terms that it contains are in the model. If a list of term labels is
        given, each is tried.
    scale, test, k
        As in `drop1`.
    **unsupported
        R's other arguments are refused by name.

    Returns
    -------
    Table
        The same columns as `drop1` gives.

    Raises
    ------
    InputError
        If the scope has no term to add.

    Notes
    -----
    In R, `add1`. If a new variable has missing values, every model is fitted to the rows that are
    complete in them all, the fit itself too, and a warning says so.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lm("mpg ~ wt + hp", rd.datasets.load("mtcars"))
    >>> rd.add1(fit, "~ .^2 + qsec")["aic"].round(2).to_dict()
    {'<none>': 63.84, 'qsec': 64.33, 'wt:hp': 52.8}
    """
    refuse_options("add1", unsupported, _OPTIONS, _R_ARGUMENTS)
    formula = formula_of(fit := selectable(fit, "add1"))
    own, given = terms_of(formula), read_terms(scope, formula)
    in_r: Formula | tuple[str, ...]
    if isinstance(given, Formula):
        in_r = changed(formula, "+", terms_of(given)) if absent(own, terms_of(given)) else given
        terms = addable(own, terms_of(in_r))
    else:
        terms, in_r = given, tuple(map(term_label, given))
        if present := absent(terms, absent(terms, own)):
            raise InputError(
                f"The model already has {listing(map(term_label, present))}. Take it out of scope."
            )
    if not terms:
        raise InputError(f'scope={scope!r} has no term to add to "{formula}". Name some more.')
    refitter = Refitter.within(fit, changed(formula, "+", terms))
    neighbours = neighbours_of(refitter.start(), refitter, scale, k)
    return _table("add1", neighbours, terms, _read_test(test, neighbours), in_r)


def _read_test(test: Any, neighbours: Neighbours) -> str:
    test, function = completed("test", test, ("none", *_TESTS)), neighbours.fit.call.function
    if test == "none" or test in neighbours.tests:
        return test
    remedy = f"Choose from {listing(neighbours.tests)}."
    if not neighbours.tests:
        remedy = "Its likelihood is not maximised freely, so no such test holds. Compare the aic."
    raise InputError(f"test={test!r} does not apply to a fit of {function}. {remedy}")


def _table(
    function: str, neighbours: Neighbours, terms: Sequence[Term], test: str, scope: Any
) -> Table:
    fit, sign = neighbours.fit, 1 if function == "add1" else -1
    neighbours.test = test
    candidates = neighbours.with_each(terms) if sign > 0 else neighbours.without(terms)
    labels = pd.Index([NONE, *(each.label for each in candidates)], name="term")
    frame = pd.DataFrame(neighbours.columns(candidates, [sign] * len(terms)), labels, dtype=float)
    caveats = [*neighbours.refitter.row_notes(), *_test_notes(neighbours), *neighbours.notes]
    for note in caveats:
        warn(note)
    title = f"Single term {'additions' if sign > 0 else 'deletions'}"
    title += f" ({_TESTS[test]} test)" if test != "none" else ""
    title += f"\n\nModel: {formula_of(fit)}"
    title += f"\nscale: {neighbours.scale:g}" if neighbours.scale else ""
    arguments = {"neighbours": neighbours, "scope": scope, "terms": terms, "others": candidates}
    notes = [*format_dropped(fit.n_dropped), *caveats, *remarks_on(fit), *fit.notes]
    return Table.of(frame, Call(function, {"fit": fit, **arguments}), title, notes)


def _test_notes(neighbours: Neighbours) -> list[str]:
    fit = neighbours.fit
    if neighbours.test == "F" and fit.has_known_scale and "ref_df" not in neighbours.test_columns:
        return [
            f"The F test estimates a dispersion, which the {fit.family.name} family fixes at 1. "
            'For the family itself use test="LRT".'
        ]
    return []


def remarks_on(fit: Fit) -> list[str]:
    """What a reader must know in order to read the comparisons of this fit."""
    spec, remarks = model_of(fit).spec, []
    has_factors = any(node in spec.levels for term in spec.terms.terms for node in term)
    if fit.call.function in ("lm", "glm", "glm_nb") and has_factors and not spec.terms.intercept:
        remarks.append(
            "Without an intercept the first factor has a column for every level, so dropping "
            "its columns also drops the overall mean, as in R."
        )
    if fit.call.function == "glm_nb":
        remarks.append("As in R, the models that are tried keep the theta of the present one.")
    if fit.call.function == "free_knot_gam":
        remarks.append("The AIC takes the knots as known, so it favours the terms that have many.")
    return remarks

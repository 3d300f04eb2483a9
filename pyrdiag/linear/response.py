"""The family that a user names, and the response, weights and offset that go with it."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyrdiag.data.frames import as_frame, column_or_vector, numeric_vector
from pyrdiag.errors import InputError, check_number, did_you_mean, listing
from pyrdiag.formula import Factor, Formula, Matrix, Model, parse_expression, parse_formula
from pyrdiag.formula.syntax import Apply, Name, Node, Number, Sum, Text, deparse, names_in
from pyrdiag.numerics.families import FAMILIES, Family
from pyrdiag.numerics.links import POWERS, PROBABILITY_LINKS, Link
from pyrdiag.numerics.types import Bools, Floats

OFFSET_COLUMN = "(offset)"
_VARIANCES = {"constant": 0.0, "mu(1-mu)": None, "mu": 1.0}


def read_family(family: Any, link: Any = None, variance: Any = None) -> Family:
    """`family` is a name, or R's call as text: "binomial(link = 'probit')"."""
    if isinstance(family, Family) and link is None and variance is None:
        return family
    if not isinstance(family, str):
        raise InputError(f"family={family!r} must be a name. Choose from {listing(FAMILIES)}.")
    options = {"link": link, "variance": variance}
    if "(" in family and isinstance(call := parse_expression(family), Apply):
        family = call.function
        for place, (key, item) in enumerate(call.arguments):
            name = key or ("link", "variance")[min(place, 1)]
            if options.get(name, "unknown") is not None and family in FAMILIES:
                raise InputError(f"In family={deparse(call)!r}: {name} is unknown or given twice.")
            options[name] = _option_value(item)
    names = {name.casefold(): name for name in FAMILIES}
    if (known := names.get(family.casefold().replace("_", "."))) is None:
        raise InputError(f"family={family!r} is not supported. {did_you_mean(family, FAMILIES)}")
    result = Family.named(known)
    if options["link"] is not None:
        result = replace(result, link=_read_link(options["link"]))
    if options["variance"] is not None:
        if known != "quasi":
            raise InputError(f'variance={options["variance"]!r} needs family="quasi".')
        result = replace(result, power=_read_variance(options["variance"]))
    return result


def _option_value(node: Node) -> Any:
    match node:
        case Text(value) | Apply("power", ((_, Number(value)),)):
            return value
    return deparse(node)


def _read_link(link: Any) -> Link:
    if not isinstance(link, str):
        return Link.of_power(check_number("link", link, 0))
    if link not in (known := (*POWERS, *PROBABILITY_LINKS)):
        raise InputError(f"link={link!r} is not supported. {did_you_mean(link, known)}")
    return Link.named(link)


def _read_variance(variance: Any) -> float | None:
    text = variance.replace(" ", "") if isinstance(variance, str) else ""
    if text in _VARIANCES:
        return _VARIANCES[text]
    if power := re.fullmatch(r"mu\^(-?\d{1,2}(\.\d+)?)", text):
        return float(power[1])
    raise InputError(
        f"variance={variance!r} is not supported. Choose from {listing(_VARIANCES)}, or a power "
        "such as 'mu^2'."
    )


def with_offset(formula: str | Formula, data: Any, offset: Any) -> tuple[str | Formula, Any]:
    """The formula and data with the argument `offset` written into them."""
    if offset is None:
        return formula, data
    parsed, frame = parse_formula(formula), as_frame(data)
    values = numeric_vector(column_or_vector(offset, frame, "offset"), "offset", allow_missing=True)
    name = Name(offset if isinstance(offset, str) else OFFSET_COLUMN)
    added: list[tuple[str, Node]] = [("+", Apply("offset", ((None, name),)))]
    if not isinstance(offset, str):
        frame = frame.assign(**{OFFSET_COLUMN: values})
        if "." in names_in(parsed.right):
            added.append(("-", name))
    right = parsed.right if isinstance(parsed.right, Sum) else Sum(parsed.right, ())
    return Formula(parsed.response, Sum(right.first, (*right.rest, *added))), frame


@dataclass(frozen=True, eq=False)
class Response:
    """A binomial `y` is the proportion of successes in `trials`, and `weights` include them.

    `levels` are those of a categorical response: failure, then success.
    """

    y: Floats
    weights: Floats
    trials: Floats
    levels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def n(self) -> int:
        """The rows that count: those of weight zero do not."""
        return int(np.count_nonzero(self.weights))

    def replaced(self, y: Any) -> "Response":
        """Other values of y for the same rows. They need not be whole numbers."""
        values = numeric_vector(y, "y")
        if len(values) != len(self.y):
            raise InputError(f"y has {len(values)} values, but the fit has {len(self.y)} rows.")
        return replace(self, y=values, notes=())


def read_response(model: Model, family: Family) -> Response:
    """The response as numbers, refused if it is outside the family's range."""
    weights = np.ones(model.n) if model.weights is None else model.weights
    if family.power is None:
        response = _binomial_response(model, family, weights)
    else:
        response = Response(model.y, weights, weights)
        size = np.abs(model.y).max()
        if size > 1e60 or 0 < size < 1e-60:
            raise InputError(
                f"{model.response_name} reaches {size:g}, whose powers are beyond floating "
                "point. Change its units."
            )
        if family.power != 0:
            strict = family.name in ("Gamma", "inverse.gaussian") or family.power > 2
            fault = "zero or negative" if strict else "negative"
            remedy = 'family="quasi" with variance="mu^2" allows zeros, and ' if strict else ""
            outside = model.y <= 0 if strict else model.y < 0
            _refuse(model, family, outside, fault, f'{remedy}family="gaussian" allows any value')
    counts = response.y * response.trials if family.power is None else response.y
    if family.has_known_scale and (np.abs(counts - np.round(counts)) > 1e-3).any():
        remedy = "Give the numbers of trials as weights, or use" if family.power is None else "Use"
        note = (
            f"The counts of {model.response_name} are not whole numbers, so the {family.name} "
            f'likelihood does not hold. {remedy} family="quasi{family.name}".'
        )
        return replace(response, notes=(note,))
    return response


def has_infinite_deviance(family: Family, response: Response) -> bool:
    """R lets zeros into the quasi family of variance mu^2, with a stand-in for their deviance."""
    return family.power == 2 and bool((response.y == 0).any())


def _binomial_response(model: Model, family: Family, weights: Floats) -> Response:
    """As in R, a row of weight zero counts as a failure, unless it is given as two counts."""
    value, name = model.response, model.response_name
    if isinstance(value, Factor):
        if len(value.levels) != 2:
            raise InputError(
                f"A binomial response needs two levels, but {name} has {len(value.levels)}: "
                f"{listing(value.levels)}. Say which is a success, as in "
                f"I({name} == {deparse(Text(value.levels[-1]))})."
            )
        return Response(np.where(weights > 0, value.codes, 0.0), weights, weights, value.levels)
    if isinstance(value, Matrix) and value.values.shape[1] == 2:
        remedy = "write cbind(successes, failures)"
        _refuse(model, family, np.asarray((value.values < 0).any(axis=1)), "negative", remedy)
        trials = value.values.sum(axis=1)
        if not (weights * trials).any():
            raise InputError(f"{name} has no trials in any row, so there is nothing to fit.")
        y = np.divide(value.values[:, 0], trials, out=np.zeros(model.n), where=trials > 0)
        return Response(y, weights * trials, trials if (trials > 1).any() else weights * trials)
    y = np.where(weights > 0, model.y, 0.0)
    remedy = "for counts write cbind(successes, failures)"
    _refuse(model, family, (y < 0) | (y > 1), "outside 0 to 1", remedy)
    return Response(y, weights, weights)


def _refuse(model: Model, family: Family, outside: Bools, fault: str, remedy: str) -> None:
    if outside.any():
        raise InputError(
            f"{model.response_name} is {fault} in {outside.sum()} row(s) "
            f"({listing(model.index[outside], 5)}), which the {family.name} family does not "
            f"allow. Correct those rows; {remedy}."
        )

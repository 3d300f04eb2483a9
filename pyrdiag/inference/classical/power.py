"""The power of a t test, or the size, effect or level that gives a power."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import optimize, special, stats

from pyrdiag.errors import InputError, check_choice, check_flag, check_level, check_number, listing
from pyrdiag.inference.classical.results import idle_options
from pyrdiag.numerics.distributions.student import r_spelling
from pyrdiag.results import Call, Result, to_plain
from pyrdiag.results.printing import format_number

_TITLES = {"two.sample": "Two-sample", "one.sample": "One-sample", "paired": "Paired"}
_FEWEST_DF = 0.2


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Power(Result):
    """The result of `power_t_test`: the figures that were given, and the one solved for.

    Attributes
    ----------
    n : float
        The size of the first group, or the number of pairs. It is not rounded.
    n2 : float or None
        The size of the second group, if there is one.
    delta, sd, sig_level, power : float
        The true difference, the standard deviation, the test's level and its power.
    type, alternative, strict : str, str, bool
        As in `power_t_test`.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> plan = rd.power_t_test(delta=1.5, power=0.9, ratio=2)
    >>> round(plan.n, 1), round(plan.n2, 1)
    (7.7, 15.4)
    """

    method: str
    n: float
    n2: float | None
    delta: float
    sd: float
    sig_level: float
    power: float
    type: str
    alternative: str
    strict: bool

    def _figures(self) -> dict[str, float]:
        sizes = (
            {"n": self.n} if self.n2 is None or self.n2 == self.n else {"n": self.n, "n2": self.n2}
        )
        return sizes | {name: getattr(self, name) for name in ("delta", "sd", "sig_level", "power")}

    def _summary_lines(self) -> list[str]:
        shown = {name: format_number(value, 7) for name, value in self._figures().items()}
        rows = [f"{k:>15} = {v}" for k, v in (shown | {"alternative": self.alternative}).items()]
        if self.type == "paired":
            rows += ["", "NOTE: n counts pairs, and sd is that of the differences within pairs"]
        elif self.n2 == self.n:
            rows += ["", "NOTE: n is the number in each group"]
        return [f"     {self.method}", "", *rows]

    def tidy(self) -> pd.DataFrame:
        return pd.DataFrame([self._figures()])

    def glance(self) -> pd.DataFrame:
        """The row of `tidy()`, with the alternative and the method."""
        return self.tidy().assign(alternative=self.alternative, method=self.method)

    def to_dict(self) -> dict[str, Any]:
        return to_plain(self.glance().iloc[0])


def power_t_test(
    n: float | None = None,
    delta: float | None = None,
    *,
    sd: float | None = 1.0,
    sig_level: float | None = 0.05,
    power: float | None = None,
    type: str = "two.sample",
    alternative: str = "two.sided",
    strict: bool = False,
    n2: float | None = None,
    ratio: float | None = None,
) -> Power:
    """Solve for whichever one of `n`, `delta`, `sd`, `sig_level` and `power` is None.

    Parameters
    ----------
    n : float, optional
        The size of the first group, or the number of pairs.
    delta : float, optional
        The true difference in means.
    sd : float or None, default 1
        The standard deviation; for pairs, that of their differences.
    sig_level : float or None, default 0.05
        The level of the t test.
    power : float, optional
        The chance that it rejects.
    type : {"two.sample", "one.sample", "paired"}, default "two.sample"
        The design.
    alternative : {"two.sided", "one.sided"}, default "two.sided"
        The sides of the test.
    strict : bool, default False
        Also count rejections on the wrong side of a two-sided test.
    n2, ratio : float, optional
        For unequal groups give the second group's size `n2`, or `ratio`, its size over `n`.

    Returns
    -------
    Power

    Raises
    ------
    InputError
        Unless exactly one figure is None, or if no value of it gives that power.

    Notes
    -----
    In R, `power.t.test`, which has only equal groups. The power comes from the noncentral t
    distribution, with equal variances.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> round(rd.power_t_test(n=20, delta=1).power, 3)
    0.869
    >>> round(rd.power_t_test(delta=1, power=0.9).n, 2)
    22.02
    """
    kind = check_choice("type", r_spelling(type), _TITLES)
    alternative = check_choice("alternative", r_spelling(alternative), ("two.sided", "one.sided"))
    sides = 2 if alternative == "two.sided" else 1
    notes = idle_options("on a one-sided test", strict=check_flag("strict", strict) and sides == 1)
    strict = strict and sides == 2
    given = {"n": n, "delta": delta, "sd": sd, "sig_level": sig_level, "power": power}
    unknown = [name for name, value in given.items() if value is None]
    if len(unknown) != 1:
        raise InputError(
            f"Exactly one of {', '.join(given)} must be None, to be solved for; here "
            f"{listing(unknown) or 'none'} {'are' if unknown else 'is'}."
        )
    known = {name: _check(name, value) for name, value in given.items() if value is not None}
    if sides == 2 and delta is not None:
        known["delta"] = abs(known["delta"])
    second, fewest = _second_group(kind, n2, ratio)
    if known.get("n", math.inf) < fewest:
        raise InputError(f"n={n:g} leaves no degrees of freedom. Use larger groups.")

    def power_at(values: dict[str, float]) -> float:
        effect = values["delta"] / values["sd"]
        return t_power(
            values["n"], second(values["n"]), effect, values["sig_level"] / sides, strict
        )

    name = unknown[0]
    solved = power_at(known) if name == "power" else _solve(name, known, power_at, fewest)
    values = known | {name: solved}
    return Power(
        call=Call("power_t_test", {"unknown": name, "n2": n2, "ratio": ratio}),
        notes=tuple(notes),
        method=f"{_TITLES[kind]} t test power calculation",
        n=values["n"],
        n2=second(values["n"]),
        delta=values["delta"],
        sd=values["sd"],
        sig_level=values["sig_level"],
        power=values["power"],
        type=kind,
        alternative=alternative,
        strict=bool(strict),
    )


def _check(name: str, value: Any) -> float:
    if name in ("sig_level", "power"):
        return check_level(name, value)
    return check_number(name, value, -math.inf if name == "delta" else 0, strict=True)


def _second_group(kind: str, n2: Any, ratio: Any) -> tuple[Callable[[float], float | None], float]:
    """The second group's size for a size of the first, and the least size of the first."""
    if kind != "two.sample":
        if n2 is not None or ratio is not None:
            raise InputError('n2 and ratio apply only to type="two.sample".')
        return lambda n: None, 1 + _FEWEST_DF
    if n2 is None:
        multiple = 1.0 if ratio is None else check_number("ratio", ratio, 0, strict=True)
        return lambda n: multiple * n, (2 + _FEWEST_DF) / (1 + multiple)
    if ratio is not None:
        raise InputError("Give n2 or ratio, not both.")
    size = check_number("n2", n2, 1)
    return lambda n: size, max(1.0, 2 + _FEWEST_DF - size)


def t_power(n: float, n2: float | None, effect: float, tail: float, strict: bool) -> float:
    """The chance that t passes its upper critical value or, if `strict`, either one."""
    df, size = (n - 1, n) if n2 is None else (n + n2 - 2, 1 / (1 / n + 1 / n2))
    critical, noncentrality = -special.stdtrit(df, tail), effect * math.sqrt(size)
    return min(
        1.0,
        sum(
            _noncentral_t_tail(critical, df, side * noncentrality) for side in (1, -1)[: 1 + strict]
        ),
    )


def _noncentral_t_tail(critical: float, df: float, noncentrality: float) -> float:
    if noncentrality < -38:
        return 0.0
    if noncentrality > 1e4:
        # The numerator's own noise no longer matters.
        return (
            float(special.chdtr(df, df * min(noncentrality / critical, 1e100) ** 2))
            if critical > 0
            else 1.0
        )
    return float(stats.nct.sf(critical, df, noncentrality))


def _solve(
    name: str, known: dict[str, float], power_at: Callable[[dict[str, float]], float], fewest: float
) -> float:
    """Power rises with each unknown but sd. The search widens by factors, whatever the units."""
    if known.get("delta", 1) <= 0 and name != "sig_level":
        raise InputError(f"delta={known['delta']:g} gives no power to gain. It must be positive.")

    def shortfall(value: float) -> float:
        return (power_at(known | {name: value}) - known["power"]) * (-1 if name == "sd" else 1)

    guess = {"n": fewest + 10, "sig_level": 0.05}.get(name) or known[
        "sd" if name == "delta" else "delta"
    ]
    least, most = {"n": (fewest, 1e15), "sig_level": (1e-100, 1 - 1e-12)}.get(
        name, (1e-12 * guess, 1e12 * guess)
    )
    low = high = guess
    while low > least and shortfall(low) > 0:
        low, high = max(low / 4, least), low
    while high < most and shortfall(high) < 0:
        low, high = high, min(high * 4, most)
    if not shortfall(low) <= 0 <= shortfall(high):
        nearest = power_at(known | {name: low if shortfall(low) > 0 else high})
        raise InputError(
            f"No {name} gives power={known['power']:g} with the other values; the nearest power "
            f"is {nearest:.4g}."
        )
    return float(optimize.brentq(shortfall, low, high, xtol=1e-14 * low)) if low < high else low

"""The cross-check: a result beside R's, figure by figure."""

import html
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pyrdiag.r import session
from pyrdiag.r.accounting import account_for
from pyrdiag.r.asking import ask_r, packages_of
from pyrdiag.r.quantity import Agreement, agreement
from pyrdiag.r.recipe import Recipe, recipe_for
from pyrdiag.results import Result, Table, to_plain
from pyrdiag.results.printing import format_frame, format_number, printable

_COLUMNS = [
    *("quantity", "python", "r", "error", "tolerance", "passed"),
    *("scale", "r_was_given", "is_widened", "status"),
]
_MOST_ROWS_PRINTED = 80
_WIDENED = (
    "A tolerance marked * is ten times R's own error in that figure, such as how far it moves "
    "when the data change in their last digit."
)
_UNJUDGED = (
    "A figure cannot be judged if R's value is not known to 1%, as in a nearly singular or nearly "
    "exact fit. That is neither a pass nor a sign of a fault."
)


@dataclass(frozen=True, eq=False, repr=False)
class Crosscheck:
    """A result beside R's.

    Attributes
    ----------
    passed : bool
        Whether every compared quantity agrees.
    verdict : str
        The outcome in one line, with the versions of R and its packages.
    table : DataFrame
        A row for each `quantity`; of an array, the element that agrees least. `error` and
        `tolerance` are shares of `scale`. `r_was_given` names what R was told of our answer.
        `status` is "agrees", "MISMATCH" or "cannot be judged"; only the first has `passed`.
    not_compared : mapping
        The figures that were left out, each with the reason.
    copies : mapping
        The figures that were found equal to another, each with that other's name.
    versions : mapping
        The versions of R, its packages and rpy2.
    notes : tuple of str
        What R did, where that is not the plain call.
    parts : tuple of str
        The results within the result. A long printout sums up each of them in a line.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
    >>> rd.r.crosscheck(fit).passed
    True
    """

    table: pd.DataFrame
    versions: Mapping[str, str]
    notes: tuple[str, ...] = ()
    not_compared: Mapping[str, str] = field(default_factory=dict)
    copies: Mapping[str, str] = field(default_factory=dict)
    parts: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return bool(len(self.table) and self.table["passed"].all())

    @property
    def verdict(self) -> str:
        status = self.table["status"]
        word = "FAILED" if (status == "MISMATCH").any() else "is INCONCLUSIVE"
        counts = [f"{self.table['passed'].sum()} of {len(self.table)} quantities agree"]
        if unjudged := (status == "cannot be judged").sum():
            counts.append(f"{unjudged} cannot be judged")
        if self.not_compared:
            counts.append(f"{len(self.not_compared)} more not compared")
        used = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        outcome = f"Cross-check {'passed' if self.passed else word}: {', '.join(counts)}"
        return f"{outcome} ({used})." if used else f"{outcome}."

    def to_dict(self) -> dict[str, Any]:
        """The comparison in the types of strict JSON."""
        return to_plain({"passed": self.passed, **vars(self)})

    def shown_table(self) -> pd.DataFrame:
        """The table as text."""
        table = self.table
        digits = {"python": 10, "r": 10, "error": 2, "tolerance": 2, "scale": 2}
        cells = {name: [_cell(v, count) for v in table[name]] for name, count in digits.items()}
        marks = zip(cells["tolerance"], table["is_widened"], strict=True)
        cells["tolerance"] = [text + "*" * is_widened for text, is_widened in marks]
        cells["scale"] = ["" if text == "NA" else text for text in cells["scale"]]
        cells["R was given"] = list(table["r_was_given"])
        cells[""] = ["" if status == "agrees" else status for status in table["status"]]
        return pd.DataFrame(cells, pd.Index(table["quantity"]))

    def remarks(self) -> list[str]:
        """What follows the table: the figures left out, by their reason, and the notes."""
        by_reason = defaultdict(list)
        for name, reason in self.not_compared.items():
            by_reason[reason].append(name.removeprefix(f"{self._part_of(name)}."))
        lines = [
            f"Not compared: {', '.join(dict.fromkeys(names))}. {why}"
            for why, names in by_reason.items()
        ]
        return [*lines, *(f"Note: {note}" for note in self.notes)]

    def _part_of(self, name: str) -> str:
        """The part whose line stands for this figure in a long printout, if any."""
        parts = self.parts if len(self.table) > _MOST_ROWS_PRINTED else ()
        return max((part for part in parts if name.startswith(f"{part}.")), key=len, default="")

    def _printed_tables(self) -> list[pd.DataFrame]:
        """Every row that does not agree is printed, even of a part that is summed up."""
        table, owners = self.table, self.table["quantity"].map(self._part_of)
        rows = self.shown_table()[((owners == "") | ~table["passed"]).to_numpy()]
        lines = {
            part: (f"{own['passed'].sum()} of {len(own)}", _cell(own["error"].max(), 2))
            for part, own in table.groupby(owners, sort=False)
            if part
        }
        totals = pd.DataFrame(lines.values(), list(lines), ["agree", "largest error"])
        return [rows, totals] if lines else [rows]

    def __repr__(self) -> str:
        tables = "\n\n".join(map(format_frame, self._printed_tables()))
        return "\n".join([self.verdict, tables, *map(printable, self.remarks())])

    def _repr_html_(self) -> str:
        verdict, *remarks = (f"<p>{html.escape(x)}</p>" for x in [self.verdict, *self.remarks()])
        return verdict + self.shown_table().to_html() + "".join(remarks)


def _cell(value: Any, digits: int) -> str:
    return value if isinstance(value, str) else format_number(value, digits)


def crosscheck(result: Result | Table) -> Crosscheck:
    """Repeat a fit, test or diagnosis in R, on the same data, and compare every figure.

    Parameters
    ----------
    result : Result or Table
        As a function of pyrdiag returned it.

    Returns
    -------
    Crosscheck

    Raises
    ------
    RUnavailableError
        If R, rpy2 or an R package is missing. The message says what to install.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> check = rd.r.crosscheck(rd.lm("dist ~ speed", rd.datasets.load("cars")))
    >>> check.passed
    True
    """
    recipe = recipe_for(result)
    answers = ask_r(recipe)
    return judge(recipe, answers, session.versions(packages_of(recipe)))


def judge(recipe: Recipe, answers: Mapping[str, Any], versions: Mapping[str, str]) -> Crosscheck:
    """Compare a recipe, and its parts, with the `answers` that R gave for it."""
    rows, notes, copies = [], [], {}
    not_compared: dict[str, str] = {}
    for prefix, part, in_r in _with_parts(recipe, answers, ""):
        if "failure" in in_r:
            stopped = Agreement("given", "absent", math.nan, 0.0, math.nan, "cannot be judged")
            rows.append(_row(prefix.removesuffix("."), "nothing", stopped))
            notes.append(f"For {prefix.removesuffix('.')}, {in_r['failure']}")
            continue
        uncertainty = in_r.get("uncertainty", {})
        for name, quantity in part.quantities.items():
            found = agreement(quantity, in_r.get(name), uncertainty.get(name, 0.0))
            rows.append(_row(prefix + name, quantity.given or "nothing", found))
        notes += [*part.notes, *(in_r.get("notes") or ())]
        if part.subject is None:
            continue
        covered = {*part.quantities, *part.parts}
        repeats, left_out = account_for(part.subject, covered, part.not_compared, part.copies)
        not_compared |= {prefix + name: reason for name, reason in left_out.items()}
        for name, copy in repeats.items():
            found = agreement(copy.quantity, copy.original)
            if found.status == "MISMATCH":
                rows.append(_row(prefix + name, f"our {copy.of}", found))
            else:
                copies[prefix + name] = prefix + copy.of
    table = pd.DataFrame(rows, columns=_COLUMNS)
    if table["is_widened"].any():
        notes.append(_WIDENED)
    if (table["status"] == "cannot be judged").any():
        notes.append(_UNJUDGED)
    remarks = tuple(dict.fromkeys(notes))
    return Crosscheck(table, versions, remarks, not_compared, copies, tuple(recipe.parts))


def _with_parts(
    recipe: Recipe, answers: Mapping[str, Any], prefix: str
) -> Iterator[tuple[str, Recipe, Mapping[str, Any]]]:
    yield prefix, recipe, answers if recipe.derive is None else recipe.derive(answers["parts"])
    for path, part in recipe.parts.items() if "failure" not in answers else ():
        yield from _with_parts(part, answers.get("parts", {}).get(path, {}), f"{prefix}{path}.")


def _row(name: str, r_was_given: str, found: Agreement) -> dict[str, Any]:
    passed = found.status == "agrees"
    return {**vars(found), "quantity": name, "r_was_given": r_was_given, "passed": passed}

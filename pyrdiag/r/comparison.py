"""Runs a result's recipe in R and compares the two sides."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.r import session
from pyrdiag.r.code import RESULT, Program
from pyrdiag.r.recipe import Quantity, Recipe, recipe_for, script_text
from pyrdiag.results import to_plain
from pyrdiag.results.printing import format_frame, format_number, printable


@dataclass(frozen=True, eq=False, repr=False)
class Crosscheck:
    """One row of `table` for each quantity. For an array it shows the element that agrees least."""

    table: pd.DataFrame
    versions: Mapping[str, str]
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return bool(len(self.table) and self.table["passed"].all())

    @property
    def verdict(self) -> str:
        used = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        agreeing = f"{self.table['passed'].sum()} of {len(self.table)} quantities agree"
        return f"Cross-check {'passed' if self.passed else 'FAILED'}: {agreeing} ({used})."

    def to_dict(self) -> dict[str, Any]:
        return to_plain({"passed": self.passed, **vars(self)})

    def shown_table(self) -> pd.DataFrame:
        """The table as text."""
        digits = {"python": 10, "r": 10, "error": 2, "tolerance": 2}
        cells = {
            name: [v if isinstance(v, str) else format_number(v, count) for v in self.table[name]]
            for name, count in digits.items()
        }
        cells[""] = ["" if passed else "MISMATCH" for passed in self.table["passed"]]
        return pd.DataFrame(cells, pd.Index(self.table["quantity"]))

    def __repr__(self) -> str:
        lines = [self.verdict, format_frame(self.shown_table())]
        return "\n".join([*lines, *(f"Note: {printable(note)}" for note in self.notes)])

    def _repr_html_(self) -> str:
        text = html.escape(" ".join([self.verdict, *self.notes]))
        return f"<p>{text}</p>{self.table.to_html(index=False)}"


def crosscheck(result: Any) -> Crosscheck:
    """Repeat a fit or test in R, on the same data, and compare every number."""
    recipe = recipe_for(result)
    answers, versions = ask_r(recipe)
    return judge(recipe, answers, versions)


def judge(recipe: Recipe, answers: Mapping[str, Any], versions: Mapping[str, str]) -> Crosscheck:
    notes = (*recipe.notes, *answers.get("notes", ()))
    return Crosscheck(compare(recipe.quantities, answers), versions, notes)


def ask_r(recipe: Recipe) -> tuple[dict[str, Any], dict[str, str]]:
    """R's value of each quantity, and the versions that gave them."""
    program = Program(recipe.call, recipe.numbers)
    program.lines.append(f"{RESULT.name} <- {program.text(recipe.call)}")
    program.lines.append(program.text(recipe.numbers))
    place = session.environment(packages=program.packages)
    for script in recipe.scripts:
        session.run_in(place, script_text(script))
    # The data live one level down, so that their names cannot replace a script's functions.
    place = session.rpy2().baseenv["new.env"](parent=place)
    for name, value in program.data.items():
        place[name] = session.to_r_object(value)
    answers = session.from_r_object(session.run_in(place, "\n".join(program.lines)))
    wanted = {name: answers.get(name) for name in recipe.quantities}
    if notes := [n for name in answers if name.endswith("notes") for n in answers[name] or ()]:
        wanted["notes"] = notes
    return wanted, session.versions(program.packages)


def compare(quantities: Mapping[str, Quantity], answers: Mapping[str, Any]) -> pd.DataFrame:
    rows = []
    for name, quantity in quantities.items():
        ours, theirs, error = _worst_element(quantity, answers.get(name))
        rows.append((name, ours, theirs, error, quantity.tolerance, error <= quantity.tolerance))
    return pd.DataFrame(rows, columns=["quantity", "python", "r", "error", "tolerance", "passed"])


def _worst_element(quantity: Quantity, answer: Any) -> tuple[Any, Any, float]:
    if answer is None:
        return "given", "absent", np.inf
    ours, theirs = np.squeeze(np.asarray(quantity.value)), np.squeeze(np.asarray(answer))
    if ours.size == theirs.size == 0:
        return "none", "none", 0.0
    if ours.shape != theirs.shape:
        return f"shape {ours.shape}", f"shape {theirs.shape}", np.inf
    if theirs.dtype.kind in "UO":
        errors = np.where(ours.astype(str) == theirs.astype(str), 0.0, np.inf)
    else:
        ours, theirs = ours.astype(float), theirs.astype(float)
        floor = np.broadcast_to(quantity.floor, np.shape(quantity.value)).reshape(ours.shape)
        with np.errstate(all="ignore"):
            size = 1.0 if quantity.absolute else np.fmax(np.abs(theirs), floor)
            errors = np.abs(ours - theirs) / size
        same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        same |= quantity.at_least & (ours > theirs)
        errors = np.where(same, 0.0, np.where(np.isnan(errors), np.inf, errors))
    worst = errors.argmax()
    return ours.item(worst), theirs.item(worst), float(errors.item(worst))

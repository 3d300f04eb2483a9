"""The result of `diagnose`."""

import html
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import pandas as pd

from pyrdiag.checks.influence import InfluenceTable
from pyrdiag.core.fit import Fit
from pyrdiag.diagnosis.causes.jump import STEP
from pyrdiag.diagnosis.findings import Check, Finding
from pyrdiag.diagnosis.outcome import Comparison
from pyrdiag.diagnosis.rival import Rival
from pyrdiag.diagnosis.setting import Setting
from pyrdiag.diagnosis.verdict import (
    Paragraph,
    conclusion,
    finding_paragraphs,
    hint_paragraph,
    paragraph_without_a_remedy,
    remedy_paragraph,
    terminal_lines,
    wrapped,
)
from pyrdiag.results import HypothesisTest, Result, to_plain
from pyrdiag.results.printing import format_frame, printable

_COLUMNS_SHOWN = ["p_value", "adjusted_p_value", "edf", "reml_edf", "gap"]
EFFECTS_NOTE = (
    "A number's effect is per unit, on average between its quartiles and apart from any jump. A "
    "level's is against the first. Both are on the scale of your model, with 95% intervals."
)


class Stage(NamedTuple):
    """The fit in which a finding's cause was found, and the fit that mended it, if any did."""

    cause: str
    before: Fit
    after: Fit | None


class Weighed(NamedTuple):
    """A cause's best rival to `fit`, without its message and remedies, which do not pickle."""

    cause: str
    fit: Fit
    rival: Rival


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnosis(Result):
    """The result of `diagnose`.

    Attributes
    ----------
    verdict : str
        What is wrong, what to fit and whether it matters, in at most 15 lines.
    findings : list of Finding
        The causes of what is wrong with `fit`, the root cause first.
    remedy : Fit or None
        The model that mends them, reached in at most three steps. It has all the rows of `fit`.
    remedy_call : str or None
        Python code that fits the remedy, in which `rd` is pyrdiag and `data` the data.
    remaining : list of Finding
        What a new diagnosis of the remedy finds. Without a remedy, all the findings.
    effects : DataFrame or None
        Each predictor's effect and 95% interval `before` and `after`, and the `change` in words.
    conclusion : str
        Which conclusions change.
    rivals : DataFrame
        A row for each possible cause. `gain` is its rise in log-likelihood. `score` is the gain
        less a penalty for its parameters and its search. `p_value` tests it.
    hints : tuple of str
        Columns that look like a time or a subject, and numbers that look like a missing code.
    checks : mapping of Check
        Every check's verdict and table, by name.
    fit : Fit
        The model that was diagnosed.
    flexible_fit, steadied_fit : Fit
        For `lm`, the first has splines for the terms that look curved, and the second also weights
        for any unequal variance; some checks are made on those. For other models both are `fit`.
    linearity, collinearity : DataFrame
        A row for each numeric predictor, and the table of `vif`.
    influence : InfluenceTable
        The influence measures of `fit`.
    variance, breusch_pagan, normality, autocorrelation : HypothesisTest
        The tests. They, and `collinearity`, are None where they did not apply.
    seed : int
        As `rng`, this repeats the diagnosis.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> diagnosis = rd.diagnose("Volume ~ Girth + Height", rd.datasets.load("trees"), rng=1)
    >>> diagnosis.remedy.formula, diagnosis.remaining
    ('log(Volume) ~ log(Girth) + log(Height)', [])
    >>> diagnosis.linearity["curved"].to_dict()
    {'Girth': True, 'Height': False}
    """

    fit: Fit
    findings: list[Finding]
    remedy: Fit | None
    remedy_call: str | None
    remaining: list[Finding]
    effects: pd.DataFrame | None
    rivals: pd.DataFrame
    hints: tuple[str, ...]
    influence: InfluenceTable | None
    flexible_fit: Fit
    steadied_fit: Fit
    checks: Mapping[str, Check]
    _steps: str
    _after: Comparison
    _stages: tuple[Stage, ...]
    _setting: Setting
    # For the cross-check: the rows of `rivals`, and the rival that won each of `_stages`.
    _rivals: tuple[Weighed, ...]
    _winners: tuple[Weighed, ...]

    @property
    def _comparison(self) -> str:
        return self._after.words

    @property
    def conclusion(self) -> str:
        return conclusion(self.effects, self.findings)

    @property
    def verdict(self) -> str:
        return "\n".join(terminal_lines(self.paragraphs()))

    def paragraphs(self) -> list[Paragraph]:
        """The verdict in full, as reports show it."""
        parts = finding_paragraphs(self.findings, bool(self.rivals["p_value"].notna().any()))
        if self.remedy_call is not None:
            parts.append(remedy_paragraph(self._steps, self.remedy_call, self.remaining))
        elif self.findings:
            parts.append(paragraph_without_a_remedy(self.findings[0], self._comparison))
        if self.conclusion:
            basis = f" That is with {self._comparison}." * (self._comparison != self._steps)
            basis += " That is apart from the jump." * (STEP in self._comparison)
            short = conclusion(self.effects, self.findings, 1)
            parts.append(Paragraph("Does it matter?", self.conclusion + basis, short))
        return parts + [hint_paragraph(hint) for hint in self.hints]

    @property
    def seed(self) -> int:
        """As `rng`, this repeats the diagnosis."""
        return int(self.call["seed"])

    @property
    def linearity(self) -> pd.DataFrame:
        """One row for each numeric predictor. `gap` is the curve's typical distance from a line."""
        return self.checks["linearity"].table

    @property
    def variance(self) -> HypothesisTest | None:
        """PWSS's test of phi = 1, or Breusch-Pagan's where PWSS does not apply."""
        return self.checks["variance"].results.get("homoscedasticity") or self.breusch_pagan

    @property
    def breusch_pagan(self) -> HypothesisTest | None:
        return self.checks["variance"].results.get("breusch_pagan")

    @property
    def collinearity(self) -> pd.DataFrame | None:
        return self.checks["collinearity"].table

    @property
    def normality(self) -> HypothesisTest | None:
        return self.checks["normality"].results.get("shapiro")

    @property
    def autocorrelation(self) -> HypothesisTest | None:
        return self.checks["autocorrelation"].results.get("durbin_watson")

    def tidy(self) -> pd.DataFrame:
        """One row for each check."""
        rows = [(c.name, c.status, c.p_value, c.summary) for c in self.checks.values()]
        return pd.DataFrame(rows, columns=["check", "status", "p_value", "summary"])

    def glance(self) -> pd.DataFrame:
        """One row that sums up the diagnosis."""
        p_values = {f"{name}_p_value": self.checks[name].p_value for name in _TESTED}
        return self.fit.glance().assign(findings=len(self.findings), **p_values)

    def to_dict(self) -> dict[str, Any]:
        checks = {
            name: {"status": c.status, "summary": c.summary, "p_value": c.p_value, "table": c.table}
            for name, c in self.checks.items()
        }
        return self.fit.to_dict() | to_plain(
            {
                "findings": [asdict(finding) for finding in self.findings],
                "verdict": self.verdict,
                "remedy": self.remedy,
                "remedy_call": self.remedy_call,
                "remaining": [asdict(finding) for finding in self.remaining],
                "effects": self.effects,
                "rivals": self.rivals,
                "hints": self.hints,
                "linearity": self.linearity,
                "checks": checks,
                "alpha": self.call["alpha"],
                "seed": self.seed,
                "notes": (*self.fit.notes, *self.notes),
            }
        )

    def shown_table(self, name: str) -> pd.DataFrame | None:
        """A check's table as reports show it."""
        check = self.checks[name]
        if check.table is None or not check.applies:
            return None
        return (
            check.table.dropna(subset="p_value")[_COLUMNS_SHOWN].dropna(axis=1, how="all")
            if name == "linearity"
            else check.table
        )

    def summary(self) -> str:
        """The printout: the fit, the checks, the findings and the notes, and last the verdict."""
        return f"{super().summary()}\n\n== Verdict\n{self.verdict}"

    def _summary_lines(self) -> list[str]:
        lines = [self.fit.summary()]
        for name, check in self.checks.items():
            lines += ["", f"== {name.capitalize()}: {check.status}", wrapped(check.summary)]
            if (table := self.shown_table(name)) is not None:
                lines.append(format_frame(table, 3))
        if self.findings:
            lines += ["", "== Findings"]
        for number, finding in enumerate(self.findings, 1):
            lines += [
                wrapped(f"{number}. {finding.message}", "   "),
                f"   Next: {printable(finding.call)}",
            ]
        if self.effects is not None and self.effects["after"].notna().any():
            lines += ["", wrapped(f"== Effects, before and with {self._comparison}", "   ")]
            lines += [format_frame(self.effects, 3), wrapped(EFFECTS_NOTE)]
        return lines + [wrapped(f"Hint: {hint}", "  ") for hint in self.hints]

    def _repr_html_(self) -> str:
        verdict = "".join(
            f"<p><b>{html.escape(part.heading)}</b> {html.escape(part.text)}</p>"
            + f"<pre>{html.escape(part.code)}</pre>" * bool(part.code)
            for part in self.paragraphs()
        )
        effects = [] if self.effects is None else [self.effects.reset_index()]
        with pd.option_context("display.max_colwidth", None):
            return verdict + self._as_html(*effects, self.tidy()) + self.fit._repr_html_()


_TESTED = ("linearity", "variance", "normality", "autocorrelation")

"""What a diagnosis reports: its findings, and the checks behind them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from pyrdiag.diagnosis.wording import format_p
from pyrdiag.numerics.types import Floats

# A p-value below this is mentioned even if, among so many checks, it makes no finding.
WEAK_SIGNS = 0.05


@dataclass(frozen=True)
class Finding:
    """One cause of what is wrong with the model: what was seen, how large it is, and what to run.

    Attributes
    ----------
    cause : str
        "family", "scale", "curve", "jump", "interaction", "variance", "rows", "tails", "serial",
        "cluster", "collinearity", "dispersion", "zeros", "link", "separation" or "basis".
    message : str
        What was seen, and how large it is.
    call : str
        Python code that fits a model without this fault and the earlier ones. If there is no such
        model, the code shows the fault. In it, `rd` is pyrdiag and `data` the data that were
        diagnosed.
    term : str or None
        The predictor, if the finding is about one.
    rows : tuple
        The labels of the rows, if it is about some.
    rivals : tuple of str
        Other causes that explain the data nearly as well.
    symptoms : tuple of str
        Other causes that seemed to be there, until this one was mended.
    p_value : float
        The p-value of this cause, adjusted for the search over its forms. It is NaN for a finding
        that needs no test, such as separation.
    is_negligible : bool
        Whether the data are large and mending this fault changes no conclusion.
    check : str
        The name of the check that it belongs to.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> finding = rd.diagnose("Volume ~ Girth + Height", rd.datasets.load("trees")).findings[0]
    >>> finding.cause, "curve" in finding.symptoms
    ('scale', True)
    >>> print(finding.call)
    rd.lm("log(Volume) ~ log(Girth) + log(Height)", data)
    """

    check: str
    message: str
    call: str
    term: str | None = None
    cause: str = ""
    rows: tuple[Hashable, ...] = ()
    rivals: tuple[str, ...] = ()
    symptoms: tuple[str, ...] = ()
    p_value: float = field(default=float("nan"), compare=False)
    is_negligible: bool = False

    def __str__(self) -> str:
        return f"{self.message}\nNext: {self.call}"


@dataclass(frozen=True, eq=False)
class Check:
    """One check of a `Diagnosis`.

    Attributes
    ----------
    name, summary : str
        The name of the check, and its verdict in words.
    status : {"finding", "weak signs", "no evidence", "not checked"}
        "weak signs" is a p-value below 0.05 that makes no finding among so many checks.
    findings : tuple of Finding
        The findings that belong to this check, or that explain what it saw.
    p_value : float
        Adjusted for the check's several tests; NaN if it has none.
    table : DataFrame or None
        Its figures.
    results : mapping
        The fits and tests behind `table`, by name.
    points : array or None
        Further numbers that the check's plot needs.
    retests : mapping
        The tests that were made again without the influential rows.
    is_significant : bool
        Whether the check's own test rejects the model, whatever the cause.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> diagnosis = rd.diagnose("Volume ~ Girth + Height", rd.datasets.load("trees"), rng=1)
    >>> check = diagnosis.checks["collinearity"]
    >>> check.status, check.table["vif"].round(2).to_dict()
    ('no evidence', {'Girth': 1.37, 'Height': 1.37})
    """

    name: str
    summary: str
    findings: tuple[Finding, ...] = ()
    table: pd.DataFrame | None = None
    p_value: float = float("nan")
    results: Mapping[str, Any] = field(default_factory=dict, repr=False)
    applies: bool = True
    has_weak_signs: bool = False
    points: Floats | None = field(default=None, repr=False)
    retests: Mapping[str, Any] = field(default_factory=dict, repr=False)
    is_significant: bool = False

    @property
    def status(self) -> Literal["finding", "weak signs", "no evidence", "not checked"]:
        if self.findings:
            return "finding"
        if not self.applies:
            return "not checked"
        return "weak signs" if self.has_weak_signs or self.p_value < WEAK_SIGNS else "no evidence"


def verdict(fault: str, p_value: float, level: float) -> str:
    if p_value <= level:
        return f"There is clear evidence of {fault} ({format_p(p_value)})."
    if p_value < WEAK_SIGNS:
        return f"Weak signs of {fault}, short of a finding ({format_p(p_value)})."
    return f"No evidence of {fault} ({format_p(p_value)})."

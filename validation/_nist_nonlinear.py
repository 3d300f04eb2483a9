"""NIST's nonlinear regression problems, read from the reference data."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from validation.harness import reference_path


@dataclass(frozen=True)
class NistProblem:
    """`values` has a row for each parameter: start1, start2, and the certified coef and se."""

    name: str
    formula: str
    data: pd.DataFrame
    values: pd.DataFrame


def problems() -> list[NistProblem]:
    return [_read(path) for path in sorted(reference_path("nist", "nls").glob("*.dat"))]


def _read(path: Path) -> NistProblem:
    text = path.read_text(encoding="ascii")
    model = re.findall(r"^\s+((?:y|log\[y\])\s+=.*?)\+\s+e\s*$", text, re.MULTILINE | re.DOTALL)[0]
    formula = " ".join(model.translate(str.maketrans("[]=", "()~")).split())
    rows = dict(re.findall(r"^\s+(b\d+) =(.*)$", text, re.MULTILINE))
    values = pd.DataFrame(
        np.loadtxt(rows.values()), list(rows), columns=["start1", "start2", "coef", "se"]
    )
    lines = text.splitlines()
    data = pd.DataFrame(np.loadtxt(lines[60:]), columns=lines[59].split()[1:])
    return NistProblem(path.stem, formula.replace("arctan", "atan"), data, values)

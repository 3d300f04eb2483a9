"""Numbers and tables as R prints them."""

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

SIGNIFICANCE_CODES = "---\nSignif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
_EPSILON = float(np.finfo(float).eps)
# Control characters, and the marks that reorder the text around them.
_UNPRINTABLE = {
    code: ascii(chr(code))[1:-1]
    for code in (*range(32), *range(127, 160), *range(0x2028, 0x202F), *range(0x2066, 0x206A))
}


def printable(text: object, *, keep_lines: bool = False) -> str:
    """Users' text with its control characters spelled out, so that a terminal only shows it."""
    lines = str(text).split("\n") if keep_lines else [str(text)]
    return "\n".join(line.translate(_UNPRINTABLE) for line in lines)


def format_number(value: float, digits: int = 4) -> str:
    return format_column([value], digits)[0]


def format_column(values: Iterable[float], digits: int = 4) -> list[str]:
    """Numbers in one notation, fixed or scientific, whichever is narrower."""
    numbers = [float(value) for value in values]
    parts = [f"{abs(x):.{digits - 1}e}".split("e") for x in numbers if math.isfinite(x)]
    needed = [(len(m.replace(".", "").rstrip("0")) or 1, int(e)) for m, e in parts] or [(1, 0)]
    decimals = max(max(count - 1 - exponent, 0) for count, exponent in needed)
    whole = max(max(exponent + 1, 1) for _, exponent in needed)
    mantissa = max(count for count, _ in needed) - 1
    fixed = whole + decimals + bool(decimals) <= mantissa + bool(mantissa) + 5
    style = f".{decimals}f" if fixed else f".{mantissa}e"
    return [_format(x, style) for x in numbers]


def _format(value: float, style: str) -> str:
    if math.isnan(value):
        return "NA"
    return format(value + 0.0, style) if math.isfinite(value) else "Inf" if value > 0 else "-Inf"


def format_p(value: float, digits: int = 4) -> str:
    if value < _EPSILON:
        return "< 2.2e-16" if digits > 3 else "< 2e-16"
    return format_number(value, digits)


def p_clause(value: float) -> str:
    """`p-value = 0.012` or `p-value < 2.2e-16`."""
    text = format_p(value)
    return f"p-value {text}" if text.startswith("<") else f"p-value = {text}"


def stars(p_value: float) -> str:
    codes = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
    return next((code for limit, code in codes if p_value < limit), "")


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


def format_table(labels: Iterable[object], columns: Mapping[str, Sequence[str]]) -> str:
    """Row labels on the left and right-aligned cells. A column named "" is aligned left."""
    padded = []
    for name, cells in [("", list(labels)), *columns.items()]:
        texts = [printable(cell) for cell in (name, *cells)]
        widths = [_width(text) for text in texts]
        widest = max(widths)
        gaps = [" " * (widest - width) for width in widths]
        padded.append([g + t if name else t + g for t, g in zip(texts, gaps, strict=True)])
    return "\n".join(" ".join(row).rstrip() for row in zip(*padded, strict=True))


def format_cells(frame: pd.DataFrame, digits: int = 4, missing: str = "NA") -> dict[str, list[str]]:
    """Every cell of a frame as text; columns whose name ends in `p_value` as p-values."""
    cells = {}
    for name, column in frame.items():
        if column.dtype.kind != "f":
            texts = [str(value) for value in column]
        elif str(name).endswith("p_value"):
            texts = [format_p(value, digits) for value in column]
        else:
            texts = format_column(column, digits)
        gaps = column.isna()
        cells[str(name)] = [missing if gap else t for t, gap in zip(texts, gaps, strict=True)]
    return cells


def format_frame(frame: pd.DataFrame, digits: int = 4, missing: str = "NA") -> str:
    return format_table(frame.index, format_cells(frame, digits, missing))


def format_named(values: Mapping[str, float], digits: int = 4) -> str:
    """A named vector: the names over the values."""
    cells = format_column(values.values(), digits)
    table = format_table([""], {name: [cell] for name, cell in zip(values, cells, strict=True)})
    return "\n".join(line[1:] for line in table.split("\n"))


def format_quartiles(values: Any) -> str:
    quartiles = np.quantile(np.asarray(values, dtype=float), [0, 0.25, 0.5, 0.75, 1])
    largest = np.abs(quartiles).max()
    if 1e-290 < largest < math.inf:
        quartiles = quartiles.round(max(0, int(5 - math.log10(largest))))
    return format_named(dict(zip(("Min", "1Q", "Median", "3Q", "Max"), quartiles, strict=True)))


def format_coefficients(tidy: pd.DataFrame, statistic: str = "t") -> str:
    """R's table of coefficients, from the columns of `Fit.tidy()`."""
    count = len(tidy)
    together = format_column([*tidy["estimate"], *tidy["std_error"]])
    columns = {
        "Estimate": together[:count],
        "Std. Error": together[count:],
        f"{statistic} value": [_format(value, ".3f") for value in tidy["statistic"]],
        f"Pr(>|{statistic}|)": [format_p(value, 3) for value in tidy["p_value"]],
        "": [stars(value) for value in tidy["p_value"]],
    }
    table = format_table(tidy["term"], columns)
    return f"{table}\n{SIGNIFICANCE_CODES}" if any(columns[""]) else table


def format_dropped(count: int) -> list[str]:
    """R's line on incomplete rows, or no line."""
    noun = "observation" if count == 1 else "observations"
    return [f"  ({count} {noun} deleted due to missingness)"] if count else []

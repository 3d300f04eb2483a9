"""How numbers are spelled in text.

Cells are judged by their shape, which is their text with each digit made 9. A column of a million
numbers has a few dozen shapes, so a pattern is tried a few dozen times.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain, compress, count

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]

# Ends a cell in a joined column. The reader removes it from files.
END = "\0"
# The decimal mark of a number that a spreadsheet stored as a number, and so is never in doubt.
TRUE_POINT = "\1"
# A leading zero stays in the shape, since 0.123 cannot be a count of thousands.
_LEADING_ZERO = "\2"
_SHAPE = str.maketrans("012345678" + _LEADING_ZERO, "9999999990")
_BLOCK = 2**16
# Not NFKC, which would read 10² as 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−’\u00a0\u202f\u2009\u3000", "-'    "
)


def each_cell(joined: str) -> Iterator[str]:
    """The cells of a joined column, of which only a block is in memory at a time."""

    def blocks() -> Iterator[list[str]]:
        start = 0
        while (stop := joined.find(END, start + _BLOCK)) >= 0:
            yield joined[start:stop].split(END)
            start = stop + 1
        yield joined[start:].split(END)

    return chain.from_iterable(blocks())


def distinct_cells(joined: str) -> tuple[NDArray[np.int32], list[str]]:
    """Each cell's place among the distinct cells, and those."""
    places: defaultdict[str, int] = defaultdict(count().__next__)
    return np.fromiter(map(places.__getitem__, each_cell(joined)), np.int32), list(places)


def split_cells(joined: str) -> NDArray[np.object_]:
    """The cells as an array, in which equal cells share one string."""
    codes, cells = distinct_cells(joined)
    return np.array(cells, dtype=object)[codes]


def plain_spelling(text: str) -> str:
    """Full-width digits, the typographic minus and no-break spaces, as ASCII."""
    return text if text.isascii() else text.translate(_PLAIN)


@dataclass(frozen=True, eq=False)
class Cells:
    """A column of text. `joined` is in plain spelling, and `codes` index `shapes`."""

    joined: str
    codes: NDArray[np.int32]
    shapes: list[str]

    @classmethod
    def of(cls, joined: str) -> "Cells":
        joined = plain_spelling(joined)
        marked = END + joined
        for start in (END, END + "-", END + "+"):
            marked = marked.replace(start + "0", start + _LEADING_ZERO)
        return cls(joined, *distinct_cells(marked[1:].translate(_SHAPE)))

    def where(self, test: Callable[[str], object]) -> Mask:
        """The cells whose shape passes `test`."""
        return np.array([bool(test(shape)) for shape in self.shapes])[self.codes]


@cache
def number_pattern(decimal: str, thousands: str | None = None) -> re.Pattern[str]:
    """Numbers with this decimal mark. Without `thousands`, any usual mark may group digits."""
    groups = ",. '".replace(decimal, "") if thousands is None else thousands
    mark = f"[{decimal}{TRUE_POINT}]"
    forms = [rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?", "inf(?:inity)?"]
    for group in map(re.escape, groups):
        forms.append(rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:{mark}\d*)?")
    if "," in groups:
        forms.append(rf"[1-9]\d?(?:,\d\d)+,\d{{3}}(?:{mark}\d*)?")  # lakhs and crores
    return re.compile(f"[+-]?(?:{'|'.join(forms)})", re.ASCII | re.IGNORECASE)


def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return any(number_pattern(mark).fullmatch(text) for mark in ".,")


def is_integer(text: str) -> bool:
    return text.lstrip("+-").isdigit()


def favoured_mark(point: Mask, comma: Mask) -> str | None:
    """The decimal mark under which more cells are numbers; None if every cell suits both."""
    if (point == comma).all():
        return None
    return "." if point.sum() >= comma.sum() else ","


def to_numbers(cells: Cells, present: Mask, decimal: str) -> NDArray[np.float64 | np.int64]:
    """The values of cells that match `number_pattern(decimal)`, correctly rounded."""
    joined = cells.joined
    for group in ",. '".replace(decimal, ""):
        joined = joined.replace(group, "")
    joined = joined.replace(decimal, ".").replace(TRUE_POINT, ".")
    marks = {decimal, TRUE_POINT, *"eEiI"}
    is_whole = all(marks.isdisjoint(shape) and len(shape) < 30 for shape in cells.shapes)
    if is_whole and present.all():
        with suppress(OverflowError):
            return np.fromiter(map(int, each_cell(joined)), np.int64)
    values = np.full(len(present), np.nan)
    values[present] = np.fromiter(map(float, compress(each_cell(joined), present.tolist())), float)
    return values


# What a laboratory writes in place of a value that it could not measure.
LIMIT = re.compile(
    r"(?:[<>≤≥≦≧~≈]|[<>]=)\s*(?:[-+]?[\d.,]+(?:e[-+]?\d+)?|[a-z]{2,4})"
    r"|n\.?\s?d\.?|n/d|b\.?d\.?l?\.?|[lu]?lo[dq]|blq|bql|tr\.?|trace|not detected|不検出|検出せず",
    re.IGNORECASE,
)

"""Reads the files that users have into a frame."""

from typing import Any

import pandas as pd

from pyrdiag.errors import InputError


def read_data(
    source: Any,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    header: bool | None = None,
    na: Any = None,
    sheet: str | int | None = None,
    name: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a CSV file."""
    if (sheet, name, date_order) != (None, None, None):
        raise InputError("sheet, name and date_order do not apply to a plain CSV file.")
    try:
        frame = pd.read_csv(
            source,
            sep=sep or ",",
            decimal=decimal or ".",
            thousands=thousands,
            encoding=encoding,
            skiprows=skip,
            header=None if header is False else 0,
            na_values=na,
            float_precision="round_trip",
        )
    except (OSError, ValueError) as error:
        raise InputError(f"The file cannot be read: {' '.join(str(error).split())}") from None
    if "Unnamed: 0" in frame:
        return frame.set_index("Unnamed: 0").rename_axis(None)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))

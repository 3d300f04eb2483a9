"""Reads the files that users have into a frame."""

import os
from collections.abc import Iterable
from typing import IO, Any

import pandas as pd

from pyrdiag.data.read.delimited import split_text
from pyrdiag.data.read.encoding import decode
from pyrdiag.data.read.options import Options
from pyrdiag.data.read.r_files import is_r_file, read_r_file
from pyrdiag.data.read.source import load
from pyrdiag.data.read.table import build_frame
from pyrdiag.data.read.workbook import is_workbook, split_workbook

__all__ = ["read_data"]

_FOR_TABLES = "decimal thousands skip header na date_order"


def read_data(
    source: str | os.PathLike[str] | IO[Any],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    header: bool | None = None,
    na: str | float | Iterable[str | float] | None = None,
    sheet: str | int | None = None,
    name: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a table from delimited text, a workbook, or an .rds or .RData file.

    `source` is a path or an open file. Its content tells its format, and whatever an option leaves
    as None. Where the content is ambiguous, an InputError names the option that settles it.

    sep: the separator; " " is any white space.
    decimal, thousands: the marks in numbers.
    encoding: of text, such as "cp1252" or "shift_jis".
    skip: the number of lines, or rows of a sheet, above the table.
    header: whether the table's first row holds names. Without them the names are V1, V2, ...
    na: more spellings of missing, such as "n.d." or -999.
    sheet: a sheet's name, or its number counted from 1.
    name: the object to take from an .RData file.
    date_order: "dmy" or "mdy", for dates such as 01/02/2024; "ymd" for 24/02/01.

    R's row names become the index. Without them the index counts the rows of data from 1.
    """
    options = Options(sep, decimal, thousands, encoding, skip, header, na, sheet, name, date_order)
    content = load(source)
    if isinstance(content, str):
        options.allow_only(f"{_FOR_TABLES} sep", "already open as text")
    elif is_r_file(content):
        return read_r_file(content, options)
    elif is_workbook(content):
        options.allow_only(f"{_FOR_TABLES} sheet", "a workbook")
        return build_frame(split_workbook(content, options), options)
    else:
        options.allow_only(f"{_FOR_TABLES} sep encoding", "text")
        content = decode(content, encoding)
    grid = split_text(content, options)
    del content  # The grid frees the text once it has been split.
    return build_frame(grid, options)

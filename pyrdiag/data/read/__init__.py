"""Reads the files that users have into a frame."""

import os
from collections.abc import Iterable
from typing import IO, Any

import pandas as pd

from pyrdiag.data.read.arrow import arrow_format, read_arrow
from pyrdiag.data.read.delimited import split_text
from pyrdiag.data.read.encoding import decode
from pyrdiag.data.read.options import Options
from pyrdiag.data.read.r_files import is_r_file, read_r_file
from pyrdiag.data.read.source import load
from pyrdiag.data.read.statistical import read_statistical, statistical_format
from pyrdiag.data.read.table import build_frame
from pyrdiag.data.read.workbook import is_workbook, split_workbook

__all__ = ["read_data"]

_FOR_TABLES = "decimal thousands skip header na keep_default_na date_order"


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
    keep_default_na: bool = True,
    value_labels: bool = True,
    sheet: str | int | None = None,
    name: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a table from text, a workbook, or a file of R, SPSS, Stata, SAS or Arrow.

    The format is found from the content, and so is every option that is left as None. Parquet and
    Feather files need pyarrow.

    Parameters
    ----------
    source : path or open file
        What to read.
    sep : str, optional
        The separator; " " is any white space.
    decimal, thousands : str, optional
        The marks in numbers.
    encoding : str, optional
        The encoding of a text file, such as "cp1252" or "shift_jis".
    skip : int, optional
        The number of lines, or rows of a sheet, above the table.
    header : bool, optional
        Whether the table's first row holds names. Without them the names are V1, V2, ...
    na : str, float or several of them, optional
        More spellings of missing, such as "n.d." or -999.
    keep_default_na : bool, default True
        With False, words such as NA and null are levels in a column of text. There only empty
        cells and `na` are then missing. Among numbers and dates such words stay missing.
    value_labels : bool, default True
        Whether a column whose values all have labels, as in SPSS, Stata and haven, becomes a
        factor. With False it keeps its codes.
    sheet : str or int, optional
        A sheet's name, or its number counted from 1.
    name : str, optional
        The object to take from an .RData file.
    date_order : {"dmy", "mdy", "ymd"}, optional
        "dmy" or "mdy" for dates such as 01/02/2024; "ymd" for 24/02/01.

    Returns
    -------
    DataFrame
        R's row names become the index. Without them the index counts the rows of data from 1.

    Raises
    ------
    InputError
        Where the content is ambiguous. The message names the option that settles it.

    Notes
    -----
    In R, `read.table` and its relatives, `readRDS`, `load`, and the readers of haven.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> import io
    >>> text = rd.datasets.load("trees").to_csv(sep=";", decimal=",", index=False)
    >>> rd.read_data(io.StringIO(text)).head(2)
       Girth  Height  Volume
    1    8.3      70    10.3
    2    8.6      65    10.3
    """
    options = Options(
        sep,
        decimal,
        thousands,
        encoding,
        skip,
        header,
        na,
        keep_default_na,
        value_labels,
        sheet,
        name,
        date_order,
    )
    content = load(source)
    if isinstance(content, str):
        options.allow_only(f"{_FOR_TABLES} sep", "already open as text")
    elif is_r_file(content):
        return read_r_file(content, options)
    elif statistical := statistical_format(content):
        return read_statistical(content, statistical, options)
    elif columnar := arrow_format(content):
        return read_arrow(content, columnar, options)
    elif is_workbook(content):
        options.allow_only(f"{_FOR_TABLES} sheet", "a workbook")
        return build_frame(split_workbook(content, options), options)
    else:
        options.allow_only(f"{_FOR_TABLES} sep encoding", "text")
        content = decode(content, encoding)
    grid = split_text(content, options)
    del content  # The grid frees the text once it has been split.
    return build_frame(grid, options)

"""Friedman's rank test of treatments in randomised blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pyrdiag.data.frames import as_frame, numeric_vector
from pyrdiag.data.types import Data, PerRow
from pyrdiag.errors import InputError
from pyrdiag.formula import parse_formula
from pyrdiag.formula.syntax import Binary, FormulaLike, deparse
from pyrdiag.inference.classical.samples import formula_and_data, named_series
from pyrdiag.results import Call, HypothesisTest
from pyrdiag.results.printing import format_dropped


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FriedmanTest(HypothesisTest):
    """The result of `friedman_test`: a `HypothesisTest` with its blocks.

    Attributes
    ----------
    table : DataFrame
        A row for each complete block, and a column for each treatment.
    rank_sums : Series
        Each treatment's ranks, summed over the blocks.
    n_dropped : int
        The number of blocks that were left out for missing values.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> test = rd.friedman_test({"a": [5, 10, 5, 6], "b": [6, 9, 7, 7], "c": [9, 13, 11, 12]})
    >>> test.rank_sums.to_dict()
    {'a': 5.0, 'b': 7.0, 'c': 12.0}
    """

    table: pd.DataFrame
    rank_sums: pd.Series
    n_dropped: int

    def _summary_lines(self) -> list[str]:
        dropped = (line.replace("observation", "block") for line in format_dropped(self.n_dropped))
        return [*super()._summary_lines(), *dropped]


def friedman_test(
    y: Data | PerRow | FormulaLike,
    groups: PerRow | Data | None = None,
    blocks: PerRow | None = None,
    *,
    data: Data | None = None,
) -> FriedmanTest:
    """Test whether treatments differ, by their ranks within each block.

    Parameters
    ----------
    y : table, array or str
        A table with a row for each block and a column for each treatment; the responses, or the
        name of their column; or a formula "y ~ treatment | block".
    groups : array, str or table, optional
        Each response's treatment, or the name of that column; after a formula, its data.
    blocks : array or str, optional
        Each response's block, or the name of that column.
    data : table, optional
        Holds the columns that the other arguments name.

    Returns
    -------
    FriedmanTest
        Blocks with a missing value are left out.

    Raises
    ------
    InputError
        Unless each block has each treatment once.

    Notes
    -----
    In R, `friedman.test`.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> test = rd.friedman_test("time ~ lot | concentration", rd.datasets.load("clotting"))
    >>> round(test.statistic, 3), round(test.p_value, 3)
    (9.0, 0.003)
    """
    if isinstance(y, str) and "~" in y and blocks is not None:
        raise InputError('With a formula the blocks belong in it: "y ~ treatment | block".')
    if groups is None and blocks is None and data is None and not isinstance(y, str):
        table, name = _wide_table(y), "y"
    else:
        table, name = _long_table(y, groups, blocks, data)
    complete = table.dropna()
    n, k = complete.shape
    if n < 2 or k < 2:
        raise InputError(
            f"Too few points: {n} complete block(s) of {k} treatment(s); 2 of each are needed."
        )
    ranks = stats.rankdata(complete.to_numpy(), axis=1)
    centred = ranks - (k + 1) / 2
    if not centred.any():
        raise InputError("The values are tied within every block, so their ranks say nothing.")
    statistic = float((k - 1) * np.sum(centred.sum(axis=0) ** 2) / np.sum(centred**2))
    return FriedmanTest(
        call=Call("friedman_test"),
        method="Friedman rank sum test",
        statistic=statistic,
        statistic_name="Friedman chi-squared",
        df=k - 1,
        p_value=float(special.chdtrc(k - 1, statistic)),
        data_name=name,
        table=complete,
        rank_sums=pd.Series(ranks.sum(axis=0), table.columns),
        n_dropped=len(table) - n,
    )


def _wide_table(y: Any) -> pd.DataFrame:
    if isinstance(y, list | tuple | np.ndarray | pd.Series):
        if np.array(y, dtype=object).ndim != 2:
            raise InputError(
                "y must be a table of blocks by treatments, or come with groups and blocks."
            )
        y = pd.DataFrame(y)
    frame = as_frame(y, "y")
    columns = [numeric_vector(v, f"y[{k!r}]", allow_missing=True) for k, v in frame.items()]
    return pd.DataFrame(np.reshape(columns, frame.shape[::-1]).T, frame.index, frame.columns)


def _long_table(y: Any, groups: Any, blocks: Any, data: Any) -> tuple[pd.DataFrame, str]:
    if (found := formula_and_data(y, groups, data)) is None:
        if groups is None or blocks is None:
            raise InputError("Give both groups and blocks, or a table of blocks by treatments.")
        given = {"y": y, "groups": groups, "blocks": blocks}
        vectors = (
            given if data is None else dict(zip(given, named_series(given, data), strict=True))
        )
        found = formula_and_data(parse_formula("y ~ groups | blocks"), vectors, None)
    assert found is not None
    formula, columns = found
    right = formula.right
    if formula.response is None or not (isinstance(right, Binary) and right.operator == "|"):
        raise InputError(f'Write the formula as "y ~ treatment | block", not "{formula}".')
    values = columns.numbers(formula.response)
    treatment, block = columns.factor(right.left), columns.factor(right.right)
    if (treatment.codes < 0).any() or (block.codes < 0).any():
        raise InputError(f"{deparse(right)} has missing values. Correct or remove those rows.")
    k = len(treatment.levels)
    cells, counts = np.unique(block.codes * k + treatment.codes, return_counts=True)
    if len(cells) < k * len(block.levels) or (counts > 1).any():
        is_wrong = np.append((cells != np.arange(len(cells))) | (counts > 1), True)
        row, column = divmod(place := int(is_wrong.argmax()), k)
        raise InputError(
            f"Each block needs each treatment once, but block {block.levels[row]!r} has "
            f"{counts[cells == place].sum()} of {treatment.levels[column]!r}."
        )
    table = np.empty((len(block.levels), k))
    table[block.codes, treatment.codes] = values
    name = " and ".join(map(deparse, (formula.response, right.left, right.right)))
    return pd.DataFrame(table, list(block.levels), list(treatment.levels)), name

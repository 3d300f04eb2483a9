import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyrdiag as rd


def table(cells, sep=";", beside=None):
    """A column x, beside a response y of whole numbers or of the cells given."""
    beside = beside or [k * k % 7 for k in range(len(cells))]
    rows = [f'"{cell}"{sep}"{other}"' for cell, other in zip(cells, beside, strict=True)]
    return "\n".join([f"x{sep}y", *rows])


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_read_to_the_last_bit(read, mark):
    numbers = np.random.default_rng(1).integers(0, 2**64, 5000, np.uint64).view(np.float64)
    numbers = np.append(numbers[np.isfinite(numbers)], [5e-324, -0.0, 0.1, np.inf, -np.inf])
    for form in ("{!r}", "{:.25E}"):
        cells = [form.format(number).replace(".", mark) for number in numbers.tolist()]
        assert read(table(cells))["x"].to_numpy().tobytes() == numbers.tobytes()


def test_whole_numbers_keep_every_digit_that_fits(read):
    assert read(table(["9007199254740993", "007"]))["x"].tolist() == [2**53 + 1, 7]
    assert read(table([str(10**19), "1"]))["x"].tolist() == [1e19, 1]


@pytest.mark.parametrize(
    ("cells", "sep", "beside", "expected"),
    [
        (["1.234", "2.345"], ",", None, [1.234, 2.345]),
        (["1.234", "0.345"], ";", None, [1.234, 0.345]),
        (["1,234", "-0,345"], ";", None, [1.234, -0.345]),
        (["1.234", "1234.567"], "\t", None, [1.234, 1234.567]),
        (["1.234", "1.234.567"], ";", None, [1234, 1234567]),
        (["1.234", "1.234,5"], ";", None, [1234, 1234.5]),
        (["1,234", "12.5"], ",", None, [1234, 12.5]),
        (["1,234", "12,34,567"], ",", None, [1234, 1234567]),
        (["1.234", "12"], ";", ["1,5", "2"], [1234, 12]),
        (["1.234", "12"], ";", ["1.5", "2"], [1.234, 12]),
        (["1,234", "12"], ",", ["1.5", "2"], [1234, 12]),
        (["1 234,5", "1\u202f000"], ";", None, [1234.5, 1000]),
        (["1'234.5", "+.5"], ";", None, [1234.5, 0.5]),
    ],
)
def test_marks_that_the_file_settles(read, cells, sep, beside, expected):
    assert read(table(cells, sep, beside))["x"].tolist() == expected


@pytest.mark.parametrize(("mark", "sep"), [".;", ".\t", ",;", ",\t", ",,"])
def test_a_mark_that_could_be_either_must_be_named(read, mark, sep):
    content = table(["12", f"1{mark}234"], sep)
    with pytest.raises(rd.InputError, match=r"'x' has '1.234' in row 2.*--decimal.*--thousands"):
        read(content)
    assert read(content, decimal=mark)["x"].tolist() == [12, 1.234]
    assert read(content, thousands=mark)["x"].tolist() == [12, 1234]
    assert read(content, thousands="")["x"].tolist() == [12, 1.234]


def test_one_slip_does_not_turn_decimals_into_thousands(read):
    cells = ["1.234", "2.345", "1,5"]
    with pytest.raises(rd.InputError, match="decimals or thousands"):
        read(table(cells))
    assert read(table(cells, ","), warns="'1,5' in row(s) 3")["x"].tolist() == cells
    assert read(table(["0.123", "5"]), decimal=",", warns="as text")["x"].iloc[0] == "0.123"


def test_columns_with_different_marks_are_reported(read):
    frame = read(table(["1.5", "2"], beside=["2,5", "3"]), warns="Each was read its own way")
    assert frame.iloc[0].tolist() == [1.5, 2.5]


@pytest.mark.parametrize("word", ["", "NA", "na", "N/A", "n.a.", "#N/A", "NaN", "NULL", ".", "?"])
def test_spellings_of_missing(read, word):
    assert_array_equal(read(table(["1,5", word, "3"]))["x"], [1.5, np.nan, 3])


def test_missing_as_the_user_spells_it(read):
    frame = read(table(["1,5", "n.d.", "-999,0", "-"]), na=["n.d.", -999, "-"])
    assert_array_equal(frame["x"], [1.5, np.nan, np.nan, np.nan])
    frame = read(table(["2024-01-31", "0000-00-00"]), na="0000-00-00")
    assert frame["x"].tolist() == [pd.Timestamp("2024-01-31"), pd.NaT]


def test_a_dash_may_mean_zero_and_may_name_a_group(read):
    assert_array_equal(read(table(["1", "-"]), warns="If they mean zero")["x"], [1, np.nan])
    assert read(table(["+", "-", "None", "NA"]))["x"].dropna().tolist() == ["+", "-", "None"]


def test_logical_values(read):
    assert read(table(["TRUE", "false", "T"]))["x"].tolist() == [True, False, True]
    assert read(table(["TRUE", "NA"]))["x"].tolist() == [True, pd.NA]
    assert read(table(["F", "F"]))["x"].tolist() == ["F", "F"]


@pytest.mark.parametrize(
    ("cells", "report"),
    [
        (["1.5", "2.5", "<5", "7", "8"], "'<5' in row(s) 3."),
        (["1,5", "2,5", "3,5", "n.d.", "4,5"], "'n.d.' in row(s) 4."),
        (["0", "1", "n.d.", "0", "n.d.", "1"], "'n.d.', 'n.d.' in row(s) 3, 5."),
        (["5", "5", "5", "five"], "'five' in row(s) 4."),
        (["<5"] * 9 + ["7"], "9 cell(s)"),
        (["<0,5", "<1", "<2", "n.d.", "BLQ", "2,5"], "5 cell(s)"),
        (["lost"] * 6 + ["7", "8"], "6 cell(s)"),
        (["lost", "7", "8", "9"], "'lost' in row(s) 1."),
        (["1.5", "2.5", "3,5", "4"], "'3,5' in row(s) 3."),
        (["1", "2", "10²", "4"], "'10²' in row(s) 3."),
        (["1", "2", "1_000", "4"], "'1_000' in row(s) 3."),
        ([f"{k}.5 kg" for k in range(6)], "'0.5 kg'"),
        ([f"${k}" for k in range(6)], "'$0'"),
        (["2024-01-31", "2024-02-30", "2024-03-01"], "'2024-02-30' in row(s) 2."),
        (["2024-01-31", "2024-03-01", "soon"], "'soon' in row(s) 3."),
        (["31/01/2024", "30/01/2024", "01/29/2024"], "'01/29/2024' in row(s) 3."),
    ],
)
def test_a_stray_word_is_reported_and_then_refused(read, cells, report):
    frame = read(table(cells), warns=report)
    assert frame["x"].tolist() == cells
    for formula in ("y ~ x", "y ~ .", "x ~ y", "y ~ log(x)"):
        with pytest.raises(rd.InputError, match=r"Column 'x' holds.*factor\(x\)"):
            rd.lm(formula, frame)
    assert len(rd.lm("y ~ factor(x)", frame).coef) == len(set(cells))


@pytest.mark.parametrize(
    "cells",
    [
        ["<5", "5-10", ">10"],
        ["10 mg", "20 mg", "40 mg"],
        ["a", "b", "c", "1"],
        [f"S{k}" for k in range(9)],
    ],
)
def test_names_of_groups_are_factors(read, cells):
    assert len(rd.lm("y ~ x", read(table(cells * 2))).coef) == len(cells)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y年%m月%d日",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d %b %Y",
        "%B %d, %Y",
        "%d%b%Y",
        "%Y-%m-%dT%H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%Y-%m-%d %H:%M:%S.%f",
    ],
)
def test_forms_of_dates(read, form):
    times = pd.date_range("1899-12-31", periods=300, freq="4001h 7min 1s 5us")
    cells = [time.strftime(form) for time in times]
    assert read(table(cells))["x"].tolist() == pd.to_datetime(cells, format=form).tolist()


def test_times_with_zones_are_put_in_utc(read):
    cells = ["2024-01-31T09:00:00+09:00", "2024-01-30 20:30-0330", "2024-01-31T00:00Z"]
    assert set(read(table(cells))["x"]) == {pd.Timestamp("2024-01-31", tz="UTC")}
    read(table([*cells, "2024-01-31 00:00"]), warns="in row(s) 4")


def test_the_order_of_day_and_month(read):
    cells = ["03/03/2024", "01/02/2024"]
    with pytest.raises(rd.InputError, match=r"row 2.*--date-order.*2024-02-01.*2024-01-02"):
        read(table(cells))
    assert read(table(cells), date_order="dmy")["x"][2] == pd.Timestamp("2024-02-01")
    assert read(table(cells), date_order="mdy")["x"][2] == pd.Timestamp("2024-01-02")
    settled = table(cells, beside=["1/31/2024", "2/1/2024"])
    assert read(settled)["x"][2] == pd.Timestamp("2024-01-02")
    with pytest.raises(rd.InputError, match="no date with date_order='dmy'"):
        read(settled, date_order="dmy")


def test_years_of_two_digits(read):
    with pytest.raises(rd.InputError, match=r"2031-01-24.*2024-01-31"):
        read(table(["24/01/31"]))
    frame = read(table(["1/31/68", "1/31/69"]), warns="two digits")
    assert frame["x"].dt.year.tolist() == [2068, 1969]


def test_dates_are_predictors_that_count_days_from_1970(read):
    frame = read("day,y\n1970-01-01,3\n1970-01-11,23\n1971-01-01,733\n")
    assert_allclose(rd.lm("y ~ day", frame).coef, [3, 2])

"""Times count days or seconds by their whole column; nothing may mix the two."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import pyrdiag as rd

DAYS = pd.date_range("2020-01-01", periods=6)
DATA = pd.DataFrame(
    {"a": DAYS, "b": DAYS + pd.to_timedelta([1, 5, 2, 7, 3, 9], "h"), "y": range(6)}
)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("I(b - a)", "b counts seconds, a counts days"),
        ('I(a == "2020-01-03")', "with text"),
        ('I(a %in% c("2020-01-03"))', "with text"),
        ('I(a > "2020-01-03")', "with text"),
    ],
)
def test_mixed_units_and_dates_against_text_are_refused(term, cause):
    with pytest.raises(rd.InputError, match=cause):
        rd.lm(f"y ~ {term}", DATA)


def test_a_spline_predicts_midnight_in_its_fitted_unit():
    hours = pd.date_range("2020-01-01", periods=120, freq="h")
    fit = rd.smooth_spline(hours, np.sin(np.arange(120) / 10), df=8)
    assert_allclose(fit.predict(hours[24:25]), fit.fitted[24:25])


def test_every_group_counts_in_one_unit():
    data = pd.DataFrame({"t": [*DATA["a"], *DATA["b"]], "g": np.repeat([1, 2], 6)})
    data["y"] = (data["t"] - DAYS[0]).dt.total_seconds() + np.resize([1, -1, 0], 12)
    table = rd.by_group(rd.lm, data, by="g", formula="y ~ t")
    assert_allclose(table.query("term == 't'")["estimate"], [1, 1], rtol=1e-4)


def test_arrow_keeps_the_order_of_levels_and_its_index_is_no_predictor():
    grade = pd.Categorical(list("pqrpqr"), list("rqp"), ordered=True)
    frame = pd.DataFrame({"grade": grade, "y": [1.0, 2, 5, 2, 3, 4]}, [9, 4, 7, 1, 3, 2])
    table = pa.table(frame)
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        pd.testing.assert_series_equal(rd.lm("y ~ .", data).coef, rd.lm("y ~ .", frame).coef)

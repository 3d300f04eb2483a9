import csv
from importlib.resources import files

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pyrdiag as rd

EXAMPLES = files("pyrdiag.data") / "examples"
# dim() in R.
SHAPES = {
    "airquality": (153, 6),
    "cars": (50, 2),
    "clotting": (18, 3),
    "epil": (236, 6),
    "ethanol": (88, 3),
    "hippuran": (12, 2),
    "hippuran_plasma": (8, 2),
    "kyphosis": (81, 4),
    "longley": (16, 7),
    "mtcars": (32, 11),
    "rock": (48, 4),
    "trees": (31, 3),
    "whiteside": (56, 3),
}


def test_every_file_is_listed():
    assert {f"{name}.csv" for name in rd.datasets.names()} == {f.name for f in EXAMPLES.iterdir()}


@pytest.mark.parametrize("name", SHAPES)
def test_every_number_is_the_one_that_r_wrote(name, read):
    frame = rd.datasets.load(name)
    assert frame.shape == SHAPES[name]
    assert frame.attrs["source"] == rd.datasets.source(name)
    text = (EXAMPLES / f"{name}.csv").read_text()
    written = {column: cells for column, *cells in zip(*csv.reader(text.splitlines()), strict=True)}
    from_file = read(text)
    for column in frame.select_dtypes("number"):
        expected = [np.nan if cell == "NA" else float(cell) for cell in written[column]]
        assert_array_equal(frame[column], expected)
        assert_array_equal(from_file[column], expected)


def test_factors_and_row_names(mtcars):
    assert list(rd.datasets.load("kyphosis")["Kyphosis"].cat.categories) == ["absent", "present"]
    assert mtcars.index[0] == "Mazda RX4"


def test_each_load_is_a_fresh_copy(cars):
    cars.iloc[0, 0] = -1
    assert rd.datasets.load("cars").iloc[0, 0] == 4


@pytest.mark.parametrize("name", ["mtcar", "../examples/mtcars"])
def test_an_unknown_name(name):
    with pytest.raises(rd.InputError, match="no example data set"):
        rd.datasets.load(name)

import pytest

import pyrdiag as rd


@pytest.fixture
def airquality():
    return rd.datasets.load("airquality")


@pytest.fixture
def cars():
    return rd.datasets.load("cars")


@pytest.fixture
def mtcars():
    return rd.datasets.load("mtcars")

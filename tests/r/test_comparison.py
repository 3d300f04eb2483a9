import dataclasses
from importlib import metadata

import numpy as np
import pytest

import pyrdiag as rd
from pyrdiag.r import comparison, session
from pyrdiag.r.code import Program
from pyrdiag.r.recipe import Quantity, recipe_for
from validation import harness


@pytest.fixture
def recorded_r(monkeypatch):
    answers = harness.read_fixture("lm")["lm cars | dist ~ poly(speed, 3)"]
    monkeypatch.setattr(comparison, "ask_r", lambda recipe: (answers, {"R": "recorded"}))


@pytest.mark.usefixtures("recorded_r")
def test_one_wrong_python_value_fails_the_crosscheck(cars):
    fit = rd.lm("dist ~ poly(speed, 3)", cars)
    assert rd.r.crosscheck(fit).passed
    fitted = fit.fitted.copy()
    fitted[17] *= 1 + 1e-6
    outcome = rd.r.crosscheck(dataclasses.replace(fit, fitted=fitted))
    assert not outcome.passed
    assert outcome.table.query("not passed")["quantity"].tolist() == ["fitted"]
    assert "MISMATCH" in str(outcome)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ([1, np.nan], [1, 2]),
        ([1, 2], [1, np.nan]),
        ([1, 2], [1, 2, 3]),
        ([1], None),
        (["a"], ["b"]),
        ([np.inf], [1e300]),
        ([1, 1], [1]),
        ([], [1]),
    ],
)
def test_gaps_shapes_and_absent_answers_are_mismatches(ours, theirs):
    assert not comparison.compare({"q": Quantity(ours, 0.1)}, {"q": theirs})["passed"].any()


def test_data_never_become_part_of_the_code():
    data = {"y": [1.25, 2.5, 2.75, 9.125], "weights": ['"); quit("', "b", "b", '"); quit("']}
    recipe = recipe_for(rd.lm("y ~ weights", data, weights=[1, 2, 3, 4]))
    program = Program(recipe.call)
    assert program.text(recipe.call) == "lm(y ~ weights, data = data, weights = weights2)"
    assert list(program.data) == ["data", "weights2"]


def test_without_r_the_crosscheck_says_what_to_install(monkeypatch, cars):
    def missing(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", missing)
    monkeypatch.setattr(session, "rpy2", session.rpy2.__wrapped__)
    fit = rd.lm("dist ~ speed", cars)
    with pytest.raises(rd.RUnavailableError, match="apt-get install r-base-core"):
        rd.r.crosscheck(fit)
    assert "result <- lm(dist ~ speed, data = data)" in rd.r.to_r(fit)


def test_a_slice_of_a_result_is_refused(cars):
    with pytest.raises(rd.InputError, match="no counterpart"):
        rd.r.crosscheck(rd.anova(rd.lm("dist ~ speed", cars)).head(1))

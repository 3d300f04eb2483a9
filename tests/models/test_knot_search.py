"""The kernels of the knot search, against dense least squares on SciPy's B-splines."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from pyrdiag.models.free_knots.search import even, evolution
from pyrdiag.models.free_knots.search.cubic_pieces import search_data
from pyrdiag.models.free_knots.search.local import MOVES, sweep
from pyrdiag.models.free_knots.tables import (
    knot_table,
    site_table,
)


def sites_of(seed, n=300):
    rng = np.random.default_rng(seed)
    x, w = np.sort(rng.random(n)), rng.uniform(0.5, 2, n)
    truth = 3 * np.sin(12 * x) + 4 * (x > 0.3) + 30 * np.abs(x - 0.7)
    return site_table(x, w, truth + 0.3 * rng.normal(size=n) / np.sqrt(w))


def no_knots(sites):
    return knot_table(sites["x"][[0, -1]], [0, len(sites)], [4, 4])


def cost(sites, knots, surcharge=0.0):
    """The RSS, plus 1 for each coefficient that the knots add and `surcharge` for each jump."""
    x, w, y = sites["x"], sites["weight"], sites["y"]
    smooth, steps = knots[~knots["is_step"]], knots["position"][knots["is_step"]]
    vector = np.repeat(smooth["position"], smooth["multiplicity"])
    splines = BSpline(vector, np.eye(len(vector) - 4), 3)
    basis = splines(x)
    if knots["is_natural"][0]:
        basis = basis @ null_space(splines(x[[0, -1]], 2))
    basis = np.column_stack([basis, x[:, None] > steps]) * np.sqrt(w)[:, None]
    rss = np.linalg.lstsq(basis, y * np.sqrt(w))[1][0]
    return rss + len(vector) - 8 + len(steps) + surcharge * sum(knots["multiplicity"][1:-1] == 4)


@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_reports_the_true_fall_in_cost(seed):
    sites = sites_of(seed)
    knots, data = no_knots(sites), search_data(sites)
    for _ in range(4):
        found, gain = sweep(data, knots, MOVES["search"], 100)
        assert gain == pytest.approx(cost(sites, knots) - cost(sites, found), rel=1e-8, abs=1e-8)
        knots = found
    assert 4 in knots["multiplicity"][1:-1]
    between = np.diff(np.searchsorted(sites["x"], knots["position"], "right"))
    assert (
        np.diff(knots["site"]) > np.maximum(knots["multiplicity"][1:], knots["multiplicity"][:-1])
    ).all()
    assert np.abs(between - np.diff(knots["site"])).max() <= 1


@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_with_steps_reports_the_true_fall_in_cost(seed):
    sites = sites_of(seed)
    sites["y"] -= 3 * np.sin(12 * sites["x"])
    knots, data = no_knots(sites), search_data(sites, 1.5)
    for moves in ("jumps", "search", "search", "search", "thin"):
        found, gain = sweep(data, knots, MOVES[moves], 100)
        fall = cost(sites, knots, 1.5) - cost(sites, found, 1.5)
        assert gain == pytest.approx(fall, rel=1e-8, abs=1e-8)
        knots = found
    assert knots["position"][knots["is_step"]] == pytest.approx([0.3], abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_even_rival_reports_the_true_fall_in_cost(seed):
    sites = sites_of(seed)
    sites["y"] -= 30 * np.abs(sites["x"] - 0.7)
    start = no_knots(sites)
    knots, gain = even.best_even(search_data(sites, 1.5), start, 100)
    n_even = sum(knots["multiplicity"] == 1)
    # The three coefficients of a cubic, the one of a line and each even knot cost a half.
    theirs, ours = cost(sites, start) + 1.5, cost(sites, knots, 1.5) + (1 - n_even) / 2
    assert knots["is_natural"].all()
    assert gain == pytest.approx(theirs - ours, rel=1e-8)
    assert np.abs(knots["position"][knots["is_step"]] - 0.3).min() < 0.02


def test_a_sweep_keeps_to_the_limit():
    sites = sites_of(0)
    knots = sweep(search_data(sites), no_knots(sites), MOVES["search"], 5)[0]
    assert 0 < knots["multiplicity"][1:-1].sum() <= 5


def test_a_knot_that_leaves_a_piece_unstable_is_dropped():
    x = np.concatenate(
        [np.linspace(0, 0.4, 60), np.linspace(0.5, 0.502, 6), np.linspace(0.6, 1, 60)]
    )
    y = 50.0 * (np.abs(x - 0.501) < 0.01)
    sites = site_table(x, np.ones(len(x)), y)
    unstable = knot_table([0, 0.45, 0.55, 1], [0, 60, 66, len(x)], 4)
    assert len(sweep(search_data(sites), unstable, MOVES["prune"], 100)[0]) < len(unstable)


def test_evolution_reports_the_true_fall_in_cost():
    sites = sites_of(1)
    start, rng = no_knots(sites), np.random.default_rng(0)
    knots, gain = evolution.evolve(search_data(sites), start, 100, rng)
    assert gain > 100
    assert gain == pytest.approx(cost(sites, start) - cost(sites, knots), rel=1e-8)


def test_cooling_follows_the_papers_recursions():
    first = second = 1.0
    slow, expected = 0.95**100, []
    for _ in range(100):
        first, second, slow = 0.95 * first, second - 0.01, slow / 0.95
        expected.append((first, second, 1 - slow))
    np.testing.assert_allclose(evolution.cooling_schedules(), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("gap", "reach", "size"),
    [(1, 99, 2), (3, 99, 5), (5, 99, 10), (7, 99, 28), (7, 9, 9), (7, 0, 1)],
)
def test_the_size_of_a_move_is_the_papers(gap, reach, size):
    assert evolution.move_size(float(gap), float(reach), 1.0) == size


def test_close_knots_merge_and_a_fifth_repeat_is_dropped():
    inner = np.array([20.5, 20.9, 50.1, 50.2, 50.3, 50.4, 50.5, 70.5])
    knots = evolution.merge_knots(inner, np.arange(100.0), 1.0, 100)
    found = knots[["position", "site", "multiplicity"]][1:-1]
    assert found.tolist() == [(20.5, 21, 2), (50.1, 51, 4), (70.5, 71, 1)]


def test_the_count_mutates_with_variance_c_times_k():
    parent = knot_table(np.linspace(0, 1, 22), np.arange(22), [4, *[1] * 20, 4])
    rng = np.random.default_rng(0)
    counts = [len(evolution.mutate(parent, 0.5, 1.0, 0.01, 100, rng)) for _ in range(2000)]
    assert np.mean(counts) == pytest.approx(20, abs=0.3)
    assert np.var(counts) == pytest.approx(10, rel=0.15)

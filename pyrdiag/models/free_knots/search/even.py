"""The rival of a term's searched knots: a natural spline whose knots are evenly spaced in rank.

A search follows some of the noise, so on a smooth curve this rival predicts better. It may have
steps, and only those are searched for.
"""

from typing import NamedTuple

import numpy as np

from pyrdiag.models.free_knots.search.cubic_pieces import (
    Knot,
    SearchData,
    add_sites,
    cross_knot,
    fill_from_right,
    gap_middle,
    instability,
    knot_at,
    knot_cost,
    put_knot,
)
from pyrdiag.models.free_knots.search.cubic_qr import (
    QR_WIDTH,
    CubicQR,
    add_row,
    combine,
    empty_qr,
    inner_kernel,
    load_qr,
    store_qr,
)
from pyrdiag.models.free_knots.search.placement import (
    NO_KNOT,
    STEPS_ONLY,
    Window,
    Workspace,
    best_knot,
    new_workspace,
)
from pyrdiag.models.free_knots.tables import (
    KNOT,
    UNSEARCHED_SHARE,
    KnotTable,
    count_coefficients,
    table_cost,
)
from pyrdiag.numerics.compiled import kernel
from pyrdiag.numerics.types import Floats, Ints

_COUNTS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24)
_SITES_PER_PIECE = 3
_LEAST_GAIN = 1e-6
# The weight, for each site, of a made-up row which says that the curvature at an end is 0.
_STIFF = 1e12


class Rival(NamedTuple):
    cost: float
    knots: KnotTable
    steps: list[int]


class Limits(NamedTuple):
    """The most knots with all their repeats, and the most evenly spaced ones."""

    knots: int
    even_knots: int


def best_even(data: SearchData, knots: KnotTable, max_knots: int) -> tuple[KnotTable, float]:
    """The cheapest rival and the fall in cost from `knots`; or `knots` and 0, if none is cheaper.

    The rival starts with a step at each jump of `knots`, and drops, shifts or adds one at a time.
    It has at most twice the coefficients of `knots`: with more it could mimic a kink by chance.
    """
    rights = np.empty((len(knots), QR_WIDTH))
    cost = _rss(data, knots, rights) + table_cost(knots, data.surcharge)
    inner, limits = knots[1:-1], Limits(max_knots, 2 * count_coefficients(knots) - 1)
    best = _rival(data, inner["site"][inner["multiplicity"] == 4].tolist(), limits)
    for site in best.steps:
        without = _rival(data, [other for other in best.steps if other != site], limits)
        best = min(best, without, _with_a_step(data, without, limits), key=lambda each: each.cost)
    while (larger := _with_a_step(data, best, limits)).cost < best.cost:
        best = larger
    return (best.knots, cost - best.cost) if best.cost < cost - _LEAST_GAIN else (knots, 0.0)


def _rival(data: SearchData, steps: list[int], limits: Limits) -> Rival:
    """The best number of knots beside steps at these sites."""
    capacity = _COUNTS[-1] + len(steps) + 2
    knots, rights = np.zeros(capacity, KNOT), np.empty((capacity, QR_WIDTH))
    knots["is_natural"] = True
    most = min(limits.even_knots, limits.knots - 4 * len(steps))
    size, cost = _fill_best_count(data, np.array(sorted(steps), np.intp), most, knots, rights)
    return Rival(cost, knots[:size], steps)


def _with_a_step(data: SearchData, rival: Rival, limits: Limits) -> Rival:
    """With the step that lowers the RSS most, whether or not it pays."""
    if not np.isfinite(rival.cost) or 4 * (len(rival.steps) + 1) > limits.knots:
        return rival
    rights = np.empty((len(rival.knots), QR_WIDTH))
    site = _best_step(data, rival.knots, rights, new_workspace())
    return _rival(data, [*rival.steps, site], limits) if site else rival


@kernel
def _fill_best_count(
    data: SearchData, steps: Ints, max_count: int, knots: KnotTable, rights: Floats
) -> tuple[int, float]:
    """Fill `knots`. Returns how many rows that took, and the cost."""
    least, best = np.inf, 0
    of_steps = len(steps) * knot_cost(Knot(0.0, 0, 4, True), data.surcharge)
    for count in _COUNTS:
        if count <= max_count and (count + 1) * _SITES_PER_PIECE <= len(data.sites):
            size = _space_evenly(knots, data, count, steps)
            coefficients = size - len(steps) - 1
            cost = _rss(data, knots[:size], rights) + UNSEARCHED_SHARE * coefficients
            if cost < least and (count == 0 or _is_stable(data, knots[:size], rights)):
                least, best = cost, count
    return _space_evenly(knots, data, best, steps), least + of_steps


@inner_kernel
def _space_evenly(knots: KnotTable, data: SearchData, count: int, steps: Ints) -> int:
    """Fill `knots` with the steps and `count` simple knots. Returns how many rows that took.

    A knot too near to a step moves away to the right, and is left out if it finds no room.
    """
    sites = data.sites
    put_knot(knots, 0, Knot(sites[0].x, 0, 4, False))
    size, next_step = 1, 0
    for i in range(1, count + 2):
        site = round(i * len(sites) / (count + 1))
        while next_step < len(steps) and steps[next_step] < site + 2:
            step = steps[next_step]
            put_knot(knots, size, Knot(gap_middle(sites, step), step, 4, True))
            size, next_step, site = size + 1, next_step + 1, max(site, step + 2)
        if site + 2 <= len(sites) and site >= knots[size - 1].site + 2:
            put_knot(knots, size, Knot(gap_middle(sites, site), site, 1, False))
            size += 1
    put_knot(knots, size, Knot(sites[len(sites) - 1].x, len(sites), 4, False))
    return size + 1


@inner_kernel
def _end(data: SearchData, knots: KnotTable, end: int) -> CubicQR:
    """What is known at a boundary before any row."""
    weight = _STIFF * len(data.sites) if knots[end].is_natural else 0.0
    return add_row(empty_qr(knots[end].position), weight, 0.0, 0.0, 1.0, 0.0, 0.0)


@kernel
def _rss(data: SearchData, knots: KnotTable, rights: Floats) -> float:
    """That of the spline on `knots`. It also fills `rights`."""
    first, second, last = knot_at(knots, 0), knot_at(knots, 1), len(knots) - 1
    store_qr(rights, last, _end(data, knots, last))
    # min() keeps numba from compiling the function again for the constant 1.
    fill_from_right(rights, data, knots, last, min(last, 1))
    left = add_sites(_end(data, knots, 0), first.position, data, first.site, second.site)
    return combine(left, load_qr(rights, 1)).rss


@inner_kernel
def _is_stable(data: SearchData, knots: KnotTable, rights: Floats) -> bool:
    """Does every piece keep near the data, also across gaps in x? `_rss` has filled `rights`."""
    left = _end(data, knots, 0)
    for i in range(1, len(knots)):
        start, stop = knot_at(knots, i - 1), knot_at(knots, i)
        up_to_stop = add_sites(left, start.position, data, start.site, stop.site)
        if not instability(combine(up_to_stop, load_qr(rights, i)), data, start, stop) <= 1:
            return False
        left = cross_knot(left, data, start, stop)
    return True


@kernel
def _best_step(data: SearchData, knots: KnotTable, rights: Floats, work: Workspace) -> int:
    """The site of the step that lowers the RSS most; 0 if there is no room for one."""
    _rss(data, knots, rights)
    left, to_beat, best = _end(data, knots, 0), np.inf, NO_KNOT
    for i in range(1, len(knots)):
        start, stop = knot_at(knots, i - 1), knot_at(knots, i)
        window = Window(start, stop, left, load_qr(rights, i))
        # max() keeps numba from compiling the function again for a constant.
        found = best_knot(window, data, max(STEPS_ONLY, start.multiplicity), to_beat, work)
        if found.first.multiplicity > 0:
            to_beat, best = found.cost, found.first
        left = cross_knot(left, data, start, stop)
    return best.site

"""The best knot, or pair of knots, to put between two others.

The responses come in units where a knot costs 1. So the cost of a spline is its RSS plus the number
of coefficients that its knots add, plus any surcharge for its jumps.
"""

from typing import NamedTuple

import numpy as np

from pyrdiag.models.free_knots.search.cubic_pieces import (
    Knot,
    SearchData,
    add_sites,
    cross_knot,
    gap_middle,
    has_room,
    instability,
    knot_cost,
    release,
    sites_needed,
)
from pyrdiag.models.free_knots.search.cubic_qr import (
    QR_WIDTH,
    CubicEstimate,
    CubicQR,
    combine,
    inlined,
    inner_kernel,
    load_qr,
    recentre,
    solve,
    store_qr,
)
from pyrdiag.models.free_knots.tables import SiteTable
from pyrdiag.numerics.types import Floats

NO_KNOT = Knot(0.0, 0, 0, False)
# The shapes of a knot are numbered: the multiplicities 1 to 4 less one, and then the step.
_SHAPES = 5
# As a `min_multiplicity`, this leaves only the last shape.
STEPS_ONLY = _SHAPES
_GRID_POINTS = 24
# So many of the knots that are predicted to be cheapest are evaluated exactly, unless one of them
# comes this near to its prediction.
_MOST_EVALUATIONS = 6
_AS_PREDICTED = 0.05
# The two knots of a pair are placed in turn so many times, or until a turn gains this little.
_MOST_TURNS = 4
_SMALL_GAIN = 0.1


class Window(NamedTuple):
    """Two knots that stay. `left` sums up the rows before `start`, `right` those after `stop`."""

    start: Knot
    stop: Knot
    left: CubicQR
    right: CubicQR


class Proposal(NamedTuple):
    """At most two knots for a window, and the RSS plus their cost."""

    cost: float
    first: Knot
    second: Knot


class Grid(NamedTuple):
    """Point i is the gap just before site first + i * stride."""

    first: int
    stride: int
    size: int


class Workspace(NamedTuple):
    """For each point of a grid: the rows on either side, and the cost of each shape."""

    lefts: Floats
    rights: Floats
    costs: Floats


class Prediction(NamedTuple):
    """The best shift of a knot, and the RSS there, both to first order."""

    shift: float
    rss: float


def new_workspace() -> Workspace:
    lefts, rights = np.empty((2, _GRID_POINTS, QR_WIDTH))
    return Workspace(lefts, rights, np.empty((_GRID_POINTS, _SHAPES)))


@inner_kernel
def best_knot(
    window: Window, data: SearchData, min_multiplicity: int, to_beat: float, work: Workspace
) -> Proposal:
    """The cheapest knot that leaves both pieces stable; `NO_KNOT` if none is below `to_beat`."""
    grid = _scan(window, data, min_multiplicity, work)
    cost, best = to_beat, NO_KNOT
    for _ in range(_MOST_EVALUATIONS):
        predicted, point, shape = _cheapest(work.costs, grid)
        if not predicted < cost:
            break
        work.costs[point, shape] = np.inf
        left, right = load_qr(work.lefts, point), load_qr(work.rights, point)
        knot = _refine(left, right, data.sites, grid.first + point, shape)
        rss, worst = evaluate_knot(left, right, data, window.start, knot, window.stop)
        if worst <= 1 and rss + knot_cost(knot, data.surcharge) < cost:
            cost, best = rss + knot_cost(knot, data.surcharge), knot
            if cost < predicted + _AS_PREDICTED:
                break
    return Proposal(cost, best, NO_KNOT)


@inlined
def best_pair(
    window: Window, data: SearchData, site: int, min_multiplicity: int, work: Workspace
) -> Proposal:
    """Two knots, each placed in turn given the other, from a guess of the first at `site`."""
    start, stop, left, right = window
    site = max(site, start.site + sites_needed(start.multiplicity, 1))
    first, second, cost = NO_KNOT, NO_KNOT, np.inf
    if site + sites_needed(1, 1) + sites_needed(1, stop.multiplicity) > stop.site:
        return Proposal(cost, first, second)
    first = Knot(gap_middle(data.sites, site), site, min_multiplicity, False)
    for turn in range(_MOST_TURNS):
        moves_first = turn % 2 == 1
        if moves_first:
            fixed, part = second, Window(start, second, left, cross_knot(right, data, stop, second))
        else:
            fixed, part = first, Window(first, stop, cross_knot(left, data, start, first), right)
        # The guess was never evaluated, so it must give way to a knot that has been.
        cost = cost if turn > 1 else np.inf
        cost_of_fixed = knot_cost(fixed, data.surcharge)
        found = best_knot(part, data, min_multiplicity, cost - cost_of_fixed, work)
        if found.first.multiplicity == 0:
            break
        gain = cost - found.cost - cost_of_fixed
        cost = found.cost + cost_of_fixed
        first, second = (found.first, second) if moves_first else (first, found.first)
        if gain < _SMALL_GAIN:
            break
    return Proposal(cost, first, second)


@inner_kernel
def evaluate_knot(
    left: CubicQR, right: CubicQR, data: SearchData, start: Knot, knot: Knot, stop: Knot
) -> tuple[float, float]:
    """The exact RSS with `knot` between two sets of rows, and its pieces' larger instability."""
    left, right = recentre(left, knot.position), recentre(right, knot.position)
    before = combine(left, release(right, knot))
    after = combine(right, release(left, knot))
    worst = max(instability(before, data, start, knot), instability(after, data, knot, stop))
    return before.rss, worst


@inlined
def _scan(window: Window, data: SearchData, min_multiplicity: int, work: Workspace) -> Grid:
    """Fill `work` on a grid, and then on ever finer ones about the best point, down to stride 1."""
    start, stop, left, right = window
    first = start.site + sites_needed(1 if start.is_step else start.multiplicity, 1)
    last = stop.site - sites_needed(1, 1 if stop.is_step else stop.multiplicity)
    left_end, right_start = start.site, stop.site
    grid = Grid(first, 1, 0)
    while first <= last:
        grid = _grid_over(first, last)
        _fill_sides(work, grid, data, left, left_end, right, right_start)
        _fill_costs(work, grid, data, start, stop, min_multiplicity)
        if grid.stride == 1:
            break
        _, best, _ = _cheapest(work.costs, grid)
        if best > 0:
            first = left_end = grid.first + (best - 1) * grid.stride
            left = load_qr(work.lefts, best - 1)
        if best < grid.size - 1:
            last = right_start = grid.first + (best + 1) * grid.stride
            right = load_qr(work.rights, best + 1)
    return grid


@inner_kernel
def _grid_over(first: int, last: int) -> Grid:
    """Its points are the multiples of a power of two, so that whole blocks lie between them."""
    stride = 1
    while last - first >= _GRID_POINTS * stride:
        stride *= 2
    aligned = (first + stride - 1) // stride * stride
    return Grid(aligned, stride, (last - aligned) // stride + 1)


@inlined
def _fill_sides(
    work: Workspace,
    grid: Grid,
    data: SearchData,
    left: CubicQR,
    left_end: int,
    right: CubicQR,
    right_start: int,
) -> None:
    """`left` has the rows before the site `left_end`, and `right` those from `right_start` on."""
    for point in range(grid.size):
        site = grid.first + point * grid.stride
        left = add_sites(left, gap_middle(data.sites, site), data, left_end, site)
        store_qr(work.lefts, point, left)
        left_end = site
    for point in range(grid.size - 1, -1, -1):
        site = grid.first + point * grid.stride
        right = add_sites(right, gap_middle(data.sites, site), data, site, right_start)
        store_qr(work.rights, point, right)
        right_start = site


@inner_kernel
def _fill_costs(
    work: Workspace, grid: Grid, data: SearchData, start: Knot, stop: Knot, min_multiplicity: int
) -> None:
    """Predict each knot's cost, if it may shift halfway to the next point of the grid."""
    sites, _, surcharge = data
    for point in range(grid.size):
        site = grid.first + point * grid.stride
        left, right = load_qr(work.lefts, point), load_qr(work.rights, point)
        low = sites[max(site - 1 - grid.stride // 2, 0)].x - left.origin
        high = sites[min(site + grid.stride // 2, len(sites) - 1)].x - left.origin
        predictions = _predict_knots(left, right, low, high)
        for shape in range(_SHAPES):
            knot = _knot_of_shape(left.origin, site, shape)
            is_allowed = (
                shape + 1 >= min_multiplicity
                and (surcharge > 0 or not knot.is_step)
                and has_room(start, knot)
                and has_room(knot, stop)
            )
            cost = predictions[shape].rss + knot_cost(knot, surcharge)
            work.costs[point, shape] = cost if is_allowed else np.inf


@inner_kernel
def _knot_of_shape(position: float, site: int, shape: int) -> Knot:
    return Knot(position, site, min(shape + 1, 4), shape == _SHAPES - 1)


@inner_kernel
def _cheapest(costs: Floats, grid: Grid) -> tuple[float, int, int]:
    """The least cost, with its point and shape."""
    least, best_point, best_shape = np.inf, 0, 0
    for point in range(grid.size):
        for shape in range(_SHAPES):
            if costs[point, shape] < least:
                least, best_point, best_shape = costs[point, shape], point, shape
    return least, best_point, best_shape


@inner_kernel
def _refine(left: CubicQR, right: CubicQR, sites: SiteTable, site: int, shape: int) -> Knot:
    """The best position in the gap before `site`, by two Gauss-Newton steps from its middle."""
    low, high, x = sites[site - 1].x, sites[site].x, left.origin
    for _ in range(2):
        predictions = _predict_knots(recentre(left, x), recentre(right, x), low - x, high - x)
        x += predictions[shape].shift
    return _knot_of_shape(min(max(x, low), high), site, shape)


@inner_kernel
def _predict_knots(
    left: CubicQR, right: CubicQR, low: float, high: float
) -> tuple[Prediction, Prediction, Prediction, Prediction, Prediction]:
    """For each shape: a knot at the common origin, shifted by `low` to `high`.

    Separate fits to the two sides differ by e_k in the coefficient of t^k, with covariances v. A
    knot of multiplicity q makes e_k = 0 for k < 4 - q. Each such constraint adds e_k^2 / v_kk to
    the RSS, where e and v are conditional on the constraints before it.
    """
    a, b = solve(left), solve(right)
    e0, e1, e2, e3 = a.a0 - b.a0, a.a1 - b.a1, a.a2 - b.a2, a.a3 - b.a3
    v00, v01, v02, v03 = a.v00 + b.v00, a.v01 + b.v01, a.v02 + b.v02, a.v03 + b.v03
    v11, v12, v13 = a.v11 + b.v11, a.v12 + b.v12, a.v13 + b.v13
    v22 = a.v22 + b.v22
    rss = left.rss + right.rss
    jump, step = Prediction(0.0, rss), Prediction(0.0, rss + _cost_of_parallel_sides(a, b))
    kink = _shift_constraint(rss, e0, e1, 1.0, v00, low, high)

    # Condition on equal values: e_j -= e_0 v_0j / v_00, and v_jk -= v_0j v_0k / v_00.
    rss += e0 * e0 / v00
    beta1, beta2, beta3 = v01 / v00, v02 / v00, v03 / v00
    e1, e2, e3 = e1 - beta1 * e0, e2 - beta2 * e0, e3 - beta3 * e0
    v11, v12, v13 = v11 - beta1 * v01, v12 - beta1 * v02, v13 - beta1 * v03
    v22 -= beta2 * v02
    bend = _shift_constraint(rss, e1, e2, 2.0, v11, low, high)

    # Condition on equal slopes too.
    rss += e1 * e1 / v11
    e2, e3 = e2 - v12 / v11 * e1, e3 - v13 / v11 * e1
    v22 = v22 - v12 * v12 / v11 if v11 > 0 else 0.0
    smooth = _shift_constraint(rss, e2, e3, 3.0, v22, low, high)
    return smooth, bend, kink, jump, step


@inner_kernel
def _cost_of_parallel_sides(a: CubicEstimate, b: CubicEstimate) -> float:
    """The rise in RSS if two cubics may differ only in level: e3, e2 and e1 become 0 in turn."""
    e1, e2, e3 = a.a1 - b.a1, a.a2 - b.a2, a.a3 - b.a3
    v11, v12, v13 = a.v11 + b.v11, a.v12 + b.v12, a.v13 + b.v13
    v22, v23, v33 = a.v22 + b.v22, a.v23 + b.v23, a.v33 + b.v33
    beta1, beta2 = v13 / v33, v23 / v33
    e1, e2 = e1 - beta1 * e3, e2 - beta2 * e3
    v11, v12, v22 = v11 - beta1 * v13, v12 - beta1 * v23, v22 - beta2 * v23
    beta1 = v12 / v22
    e1, v11 = e1 - beta1 * e2, v11 - beta1 * v12
    return e3 * e3 / v33 + e2 * e2 / v22 + e1 * e1 / v11 if min(v11, v22) > 0 else np.inf


@inner_kernel
def _shift_constraint(
    rss: float, e: float, e_next: float, power: float, variance: float, low: float, high: float
) -> Prediction:
    """Impose a knot's last constraint, e = 0, at the shift h from `low` to `high` that costs least.

    To first order e becomes e + power h e_next there, where e_next belongs to t^power.
    """
    shift = min(max(-e / (power * e_next), low), high) if e_next != 0 else 0.0
    added = (e + power * shift * e_next) ** 2 / variance if variance > 0 else np.inf
    return Prediction(shift, rss + added)

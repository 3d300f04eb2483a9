"""The evolutionary search for knots, from the appendix of Miyata (2010).

Mutation works on a vector of inner knots, each as often as it repeats.
The responses come in units where a knot costs 1.
"""

from typing import NamedTuple

import numpy as np

from pyrdiag.models.free_knots.search.cubic_pieces import (
    Knot,
    SearchData,
    add_sites,
    cross_knot,
    fill_from_right,
    instability,
    knot_at,
    knot_cost,
    put_knot,
    sites_needed,
)
from pyrdiag.models.free_knots.search.cubic_qr import QR_WIDTH, combine, empty_qr, load_qr, store_qr
from pyrdiag.models.free_knots.tables import (
    KNOT,
    KnotTable,
    SiteTable,
    knot_vector,
)
from pyrdiag.numerics.compiled import kernel
from pyrdiag.numerics.types import Floats

POPULATION = 10
GENERATIONS = 100
COOLING_RATE = 0.95


class Individual(NamedTuple):
    cost: float
    knots: KnotTable


def cooling_schedules() -> Floats:
    """(generations, 3): falling from 1 exponentially, in a line, and slowly at first."""
    t = np.arange(1, GENERATIONS + 1)
    return np.column_stack(
        [COOLING_RATE**t, 1 - t / GENERATIONS, 1 - COOLING_RATE ** (GENERATIONS - t)]
    )


def evolve(
    data: SearchData, knots: KnotTable, max_knots: int, rng: np.random.Generator
) -> tuple[KnotTable, float]:
    """The best knots after all generations, and the fall in cost from `knots`.

    `knots` is one of the first generation, whose other members are drawn at random.
    """
    x = np.ascontiguousarray(data.sites["x"])
    span, step = x[-1] - x[0], (x[-1] - x[0]) / len(x)
    start = Individual(_cost(*data, knots), knots)

    def select(parents: list[Individual], offspring: list[Floats]) -> list[Individual]:
        tables = [merge_knots(np.sort(inner), x, step, max_knots) for inner in offspring]
        children = [Individual(_cost(*data, table), table) for table in tables]
        return sorted(parents + children, key=lambda each: each.cost)[:POPULATION]

    counts = rng.integers(0, min(max_knots, 2 * len(knots)) + 1, POPULATION - 1)
    population = select([start], [rng.uniform(x[0], x[-1], count) for count in counts])
    for temperatures in cooling_schedules():
        spread, reach = temperatures[rng.integers(3, size=2)]
        offspring = [
            mutate(parent.knots, spread, reach * span, step, max_knots, rng)
            for parent in population
        ]
        population = select(population, offspring)
    best = population[0]
    return (best.knots, start.cost - best.cost) if best.cost < start.cost else (knots, 0.0)


def mutate(
    parent: KnotTable,
    spread: float,
    reach: float,
    step: float,
    max_knots: int,
    rng: np.random.Generator,
) -> Floats:
    """An offspring's inner knots: a new count, knots drawn from the parent's, and each moved.

    `spread`, `reach` and `step` are the paper's c, s and inc.
    """
    vector = knot_vector(parent)
    low, inner, high = vector[0], vector[4:-4], vector[-1]
    count = -1
    while not 0 <= count <= max_knots:
        count = round(rng.normal(min(len(inner), max_knots), (spread * max(len(inner), 1)) ** 0.5))
    if len(inner) == 0:
        return rng.uniform(low, high, count)
    # Every knot of the parent is drawn once before any is drawn again.
    again = inner[rng.integers(len(inner), size=max(count - len(inner), 0))]
    drawn = np.sort(np.concatenate([rng.permutation(inner)[:count], again]))
    return _mutate_positions(drawn, low, high, reach, step, rng.standard_normal(count))


@kernel
def move_size(gap: float, reach: float, step: float) -> float:
    """The scale of a knot's move into a gap of this width."""
    if gap <= 4 * step:
        size = 2 * step + (gap if gap > 2 * step else 0.0)
    else:
        size = gap * (2 if gap <= 6 * step else 4)
    return max(step, min(reach, size))


@kernel
def _mutate_positions(
    drawn: Floats, low: float, high: float, reach: float, step: float, normal: Floats
) -> Floats:
    """The sign of a normal draw picks the side, and its size is the paper's |Z|."""
    result = drawn.copy()
    for j in range(len(drawn)):
        if normal[j] > 0:
            gap = drawn[j] - (drawn[j - 1] if j else low)
        else:
            gap = (drawn[j + 1] if j + 1 < len(drawn) else high) - drawn[j]
        result[j] += normal[j] * move_size(gap, reach, step)
    return result


@kernel
def merge_knots(inner: Floats, x: Floats, step: float, max_knots: int) -> KnotTable:
    """A table from sorted positions. Those too close to the one before become repeats of it.

    A knot is dropped if it would be a fifth repeat, or leave a piece with too few sites.
    """
    knots = np.zeros(len(inner) + 2, KNOT)
    put_knot(knots, 0, Knot(x[0], 0, 4, False))
    count, site, spare = 1, 0, max_knots
    for position in inner:
        while site < len(x) and x[site] < position:
            site += 1
        last = knot_at(knots, count - 1)
        has_room = site - last.site >= sites_needed(last.multiplicity, 1)
        if position - last.position >= step and has_room:
            if spare > 0 and len(x) - site >= sites_needed(1, 4):
                put_knot(knots, count, Knot(position, site, 1, False))
                count, spare = count + 1, spare - 1
        elif spare > 0 and last.multiplicity < 4:
            earlier = knot_at(knots, count - 2)
            if last.site - earlier.site >= sites_needed(
                earlier.multiplicity, last.multiplicity + 1
            ):
                knots[count - 1].multiplicity += 1
                spare -= 1
    put_knot(knots, count, Knot(x[-1], len(x), 4, False))
    return knots[: count + 1]


@kernel
def _cost(sites: SiteTable, blocks: Floats, surcharge: float, knots: KnotTable) -> float:
    """The RSS plus the cost of the inner knots; infinite if a piece is unstable.

    The data come in parts, since numba takes long to read a named tuple from Python.
    """
    data, last = SearchData(sites, blocks, surcharge), len(knots) - 1
    rights = np.empty((len(knots), QR_WIDTH))
    store_qr(rights, last, empty_qr(knots[last].position))
    # min() keeps numba from compiling the function again for the constant 1.
    fill_from_right(rights, data, knots, last, min(last, 1))
    left, rss, cost = empty_qr(knots[0].position), 0.0, 0.0
    for i in range(last):
        start, stop = knot_at(knots, i), knot_at(knots, i + 1)
        up_to_stop = add_sites(left, start.position, data, start.site, stop.site)
        piece = combine(up_to_stop, load_qr(rights, i + 1))
        if last > 1 and not instability(piece, data, start, stop) <= 1:
            return np.inf
        left = cross_knot(left, data, start, stop)
        rss, cost = piece.rss, cost + knot_cost(stop, surcharge)
    # The right boundary was counted too.
    return rss + cost - knot_cost(knot_at(knots, last), surcharge)

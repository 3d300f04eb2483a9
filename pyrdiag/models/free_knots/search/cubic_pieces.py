"""Least squares for a cubic spline, one piece at a time.

At a knot of multiplicity q the q highest coefficients of the cubic may change, and at a step the
lowest, so they are profiled out. One factorisation thus sums up all rows on one side of a place,
whatever knots lie among them. Those from the left and from the right give the exact RSS of the
spline with any knot put there.
"""

from typing import NamedTuple

import numpy as np

from pyrdiag.models.free_knots.search.cubic_qr import (
    QR_WIDTH,
    CubicQR,
    add_row,
    combine,
    empty_qr,
    inlined,
    inner_kernel,
    load_qr,
    profile_out,
    profile_out_level,
    recentre,
    solve,
    store_qr,
)
from pyrdiag.models.free_knots.tables import KnotTable, SiteTable
from pyrdiag.numerics.compiled import kernel
from pyrdiag.numerics.types import Floats

# A new knot may leave an instability of 1, but one that is in place stays up to this.
TOLERATED_INSTABILITY = 2.5
# Variances of the fit, in units of an observation's.
_MOST_VARIANCE = 10.0
_SMALL_VARIANCE = 0.5
_VARIANCE_IN_A_WIDE_GAP = 2.0
# The fit may pass the nearest responses by this share of their range.
_OVERSHOOT = 0.5
# Fresh x may lie so many gaps beyond the data, where a gap is the mean among the last sites.
_REACH = 2.0
_END_SITES = 16
_PROBES = 8
_SMALLEST_BLOCK = 8


class Knot(NamedTuple):
    """One row of a table of knots."""

    position: float
    site: int
    multiplicity: int
    is_step: bool


class SearchData(NamedTuple):
    """The sites, and a segment tree of their factorisations.

    `blocks` has one for each aligned run of 2^k sites, in the row that the run's middle gives.
    Row 0 is that of all sites. A jump costs `surcharge` beyond its coefficients. Steps are tried
    only if there is a surcharge, since without one they would be cheap enough to follow noise.
    """

    sites: SiteTable
    blocks: Floats
    surcharge: float


def search_data(sites: SiteTable, surcharge: float = 0.0) -> SearchData:
    blocks = np.empty((2 * len(sites) // _SMALLEST_BLOCK + 1, QR_WIDTH))
    data = SearchData(sites, blocks, surcharge)
    _fill_blocks(data, 0)
    return data


@kernel
def _fill_blocks(data: SearchData, first: int) -> None:
    """`first` is 0. As a constant it would make numba compile `add_sites` a second time."""
    sites, blocks, _ = data
    size = _SMALLEST_BLOCK
    while size <= len(sites):
        for start in range(first, len(sites) - size + 1, size):
            middle = start + size // 2
            origin = sites[middle].x
            first_half = add_sites(empty_qr(origin), origin, data, start, middle)
            block = add_sites(first_half, origin, data, middle, start + size)
            store_qr(blocks, 2 * middle // _SMALLEST_BLOCK, block)
        size *= 2
    origin = sites[len(sites) // 2].x
    store_qr(blocks, first, add_sites(empty_qr(origin), origin, data, first, len(sites)))


@inner_kernel
def knot_at(knots: KnotTable, i: int) -> Knot:
    row = knots[i]
    return Knot(row.position, row.site, row.multiplicity, row.is_step)


@inner_kernel
def put_knot(knots: KnotTable, i: int, knot: Knot) -> None:
    row = knots[i]
    row.position, row.site, row.multiplicity, row.is_step = knot


@inner_kernel
def knot_cost(knot: Knot, surcharge: float) -> float:
    coefficients = 1 if knot.is_step else knot.multiplicity
    return coefficients + (surcharge if knot.multiplicity == 4 else 0.0)


@inner_kernel
def release(qr: CubicQR, knot: Knot) -> CubicQR:
    """Free the coefficients that change at `knot`, which is the origin of `qr`."""
    return profile_out_level(qr) if knot.is_step else profile_out(qr, knot.multiplicity)


@inlined
def sites_needed(left: int, right: int) -> int:
    """The distinct x that must lie between knots of these multiplicities."""
    return max(left, right) + 1


@inner_kernel
def has_room(left: Knot, right: Knot) -> bool:
    """Do enough distinct x lie between two knots? A step is as a simple knot, but beside a jump."""
    one, other = left.multiplicity, right.multiplicity
    if min(one, other) < 4:
        one, other = 1 if left.is_step else one, 1 if right.is_step else other
    return right.site - left.site >= sites_needed(one, other)


@inner_kernel
def gap_middle(sites: SiteTable, site: int) -> float:
    middle: float = (sites[site - 1].x + sites[site].x) / 2
    return middle


@inner_kernel
def add_sites(qr: CubicQR, origin: float, data: SearchData, start: int, stop: int) -> CubicQR:
    """`qr` about `origin`, with the sites from `start` to `stop` added, in O(log m) steps."""
    sites, blocks, _ = data
    qr = recentre(qr, origin)
    while start < stop:
        # The longest block that starts here: the lowest set bit of `start`, halved until it fits.
        size = start & -start if start else 1 << 40
        while size > stop - start:
            size >>= 1
        if size >= _SMALLEST_BLOCK:
            qr = combine(qr, load_qr(blocks, (2 * start + size) // _SMALLEST_BLOCK))
            start += size
        else:
            site = sites[start]
            t = site.x - origin
            qr = add_row(qr, site.weight, 1.0, t, t * t, t * t * t, site.y)
            start += 1
    return qr


@inner_kernel
def cross_knot(qr: CubicQR, data: SearchData, neighbour: Knot, knot: Knot) -> CubicQR:
    """Carry `qr`, which has crossed the `neighbour` on either side of `knot`, across `knot` too."""
    start, stop = min(neighbour.site, knot.site), max(neighbour.site, knot.site)
    return release(add_sites(qr, knot.position, data, start, stop), knot)


@inner_kernel
def fill_from_right(
    rights: Floats, data: SearchData, knots: KnotTable, known: int, wanted: int
) -> None:
    """rights[i] sums up the rows right of knot i. Fill it leftwards, from `known` to `wanted`."""
    for i in range(known, wanted, -1):
        crossed = cross_knot(load_qr(rights, i), data, knot_at(knots, i), knot_at(knots, i - 1))
        store_qr(rights, i - 1, crossed)


@inner_kernel
def instability(piece: CubicQR, data: SearchData, start: Knot, stop: Knot) -> float:
    """How poorly all rows determine the `piece` between two knots; above 1 is too poorly.

    Across the piece, the variance of the fit may be at most `_MOST_VARIANCE`; and where it is not
    small, the fit must stay near the responses on either side. A gap in x that is too wide even
    for one cubic through all the data says nothing about the knots, and is passed over.
    """
    sites, blocks, surcharge = data
    middle = (start.site + stop.site) // 2
    weight = min(sites[start.site].weight, sites[middle].weight, sites[stop.site - 1].weight)
    site, worst, last = start.site, 0.0, len(sites) - 1
    if surcharge > 0 and start.site == 0:
        worst = _instability_beyond(piece, data, start.site, min(_END_SITES, last), weight)
    if surcharge > 0 and stop.site > last:
        beyond = _instability_beyond(piece, data, last, max(last - _END_SITES, 0), weight)
        worst = max(worst, beyond)
    for probe in range(_PROBES + 1):
        x = start.position + (stop.position - start.position) * probe / _PROBES
        fit = solve(recentre(piece, x))
        variance = weight * fit.v00
        if variance < _SMALL_VARIANCE:
            continue
        one_cubic = solve(recentre(load_qr(blocks, 0), x))
        if weight * one_cubic.v00 > _VARIANCE_IN_A_WIDE_GAP:
            continue
        site = _bisect(sites, x, site, stop.site)
        # The responses change with the other terms, so overshoot alone never evicts a knot.
        overshoot = min(_overshoot(fit.a0, sites, site, weight), TOLERATED_INSTABILITY)
        worst = max(worst, overshoot, variance / _MOST_VARIANCE) if variance < np.inf else np.inf
    return worst


@inner_kernel
def _instability_beyond(
    piece: CubicQR, data: SearchData, end: int, inner: int, weight: float
) -> float:
    """That of the tangent which continues the fit past the `end` site, as far as fresh x may lie.

    The spacing of x is judged from `end` to the site `inner`.
    """
    x = data.sites[end].x
    reach = _REACH * (x - data.sites[inner].x) / abs(end - inner)
    fit, one_cubic = solve(recentre(piece, x)), solve(recentre(load_qr(data.blocks, 0), x))
    variance = fit.v00 + reach * (2 * fit.v01 + reach * fit.v11)
    unavoidable = one_cubic.v00 + reach * (2 * one_cubic.v01 + reach * one_cubic.v11)
    return weight * variance / (_MOST_VARIANCE * max(1.0, weight * unavoidable))


@inner_kernel
def _bisect(sites: SiteTable, x: float, start: int, stop: int) -> int:
    """The first site from `start` to `stop` that is not left of x."""
    while start < stop:
        middle = (start + stop) // 2
        start, stop = (middle + 1, stop) if sites[middle].x < x else (start, middle)
    return start


@inner_kernel
def _overshoot(value: float, sites: SiteTable, site: int, weight: float) -> float:
    """How far `value` lies outside the four responses about `site`, over what is allowed."""
    low, high = np.inf, -np.inf
    for near in range(max(site - 2, 0), min(site + 2, len(sites))):
        low, high = min(low, sites[near].y), max(high, sites[near].y)
    allowed: float = _OVERSHOOT * (high - low) + 1 / np.sqrt(weight)
    return max(value - high, low - value) / allowed

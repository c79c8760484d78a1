"""A period's continuous part once its binaries are chosen, in the form that the program reads.

A *dispatch* is a flat list of numbers. It begins with the ranges of the output, of the last output
and of their difference, and the output with all pieces at their start. Then come each piece's
start and how far it can move. Last, each satellite has its least and its greatest value as
functions of the two outputs: a constant, two slopes, and a count of kinks, each with the output
that it is in (1 for the last), its place and its change of slope.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

LOW, HIGH, LAST_LOW, LAST_HIGH, LEAST_RISE, MOST_RISE, BASE, PIECES = range(8)
# Pieces move independently, or are shares of breakpoints. Those begin with all of their sum in the
# first piece, or in the slack of the row that limits it.
INDEPENDENT, SLACK, FIRST = -2, -1, 0
_NOISE = 1e-9

_Line = tuple[float, float, float]  # a constant, and slopes in the output and the last output


class Unsuitable(Exception):
    """The period's rows are more than the program can heed."""


class Row(NamedTuple):
    """`own * member + output * p + last * p_before <= side`; the side depends on the binaries."""

    member: int  # among the pieces and then the satellites; -1 if there is none
    own: float
    output: float
    last: float


class Pattern(NamedTuple):
    """All that a dispatch depends on but the sides. Most periods of a unit share one."""

    rows: tuple[Row, ...]
    weights: tuple[float, ...]  # the output is a side plus the pieces times these
    origin: int
    bounds: tuple[tuple[float, float], ...]  # of the members, and then the output


def dispatch(pattern: Pattern, sides: list[float], last: tuple[float, float]) -> list[float]:
    """`sides` are the rows', the shares' sum's and the equation's. `last` is a range of output."""
    head = [*pattern.bounds[-1], -math.inf, math.inf, -math.inf, math.inf, 0.0]
    floors: list[list[_Line]] = [[(low, 0.0, 0.0)] for low, _ in pattern.bounds[:-1]]
    ceilings: list[list[_Line]] = [[(high, 0.0, 0.0)] for _, high in pattern.bounds[:-1]]
    for (member, own, output, before), side in zip(pattern.rows, sides, strict=False):
        if member < 0:
            _restrict(head, output, before, side)
        else:
            (ceilings if own > 0 else floors)[member].append(
                (side / own, -output / own, -before / own)
            )
    for below, above in zip(floors, ceilings, strict=True):  # Fourier-Motzkin
        for low in below:
            for high in above:
                _restrict(head, low[1] - high[1], low[2] - high[2], high[0] - low[0])
    body, count = list[float](), len(pattern.weights)
    if count:
        limits = [(max(floors[k])[0], min(ceilings[k])[0]) for k in range(count)]
        if pattern.origin == INDEPENDENT:
            body, least, most = _segments(pattern.weights, limits)
        else:
            body, least, most = _shares(pattern, limits, sides[-2])
        head[BASE] = sides[-1] + least
        head[LOW], head[HIGH] = max(head[LOW], head[BASE]), min(head[HIGH], sides[-1] + most)
    if head[LOW] == math.inf:
        return head
    if math.isinf(head[HIGH] - head[LOW]):
        raise Unsuitable
    if any(row.last for row in pattern.rows):
        head[LAST_LOW], head[LAST_HIGH] = (
            max(head[LAST_LOW], last[0]),
            min(head[LAST_HIGH], last[1]),
        )
    for below, above in zip(floors[count:], ceilings[count:], strict=True):
        body += _envelope(below, 1.0) + _envelope(above, -1.0)
    return head + body


def _segments(
    weights: tuple[float, ...], limits: list[tuple[float, float]]
) -> tuple[list[float], float, float]:
    """The pieces' part of a dispatch, and the least and most that they add to the output."""
    body, least, most = list[float](), 0.0, 0.0
    for weight, (low, high) in zip(weights, limits, strict=True):
        start, end = (low, max(low, high))[:: 1 if weight > 0 else -1]
        if math.isinf(start):
            raise Unsuitable
        body += start, end - start
        least, most = least + weight * start, most + weight * end
    return body, least, most


def _shares(
    pattern: Pattern, limits: list[tuple[float, float]], total: float
) -> tuple[list[float], float, float]:
    """The same for shares of breakpoints, which are in rising order."""
    if any(low != 0 or high < total - _NOISE for low, high in limits):
        raise Unsuitable
    body = [0.0, total] * len(limits)
    body[0] = total if pattern.origin == FIRST else 0.0
    least = body[0] * pattern.weights[0] if total > -_NOISE else math.inf
    return body, least, total * pattern.weights[-1]


def _restrict(head: list[float], output: float, last: float, side: float) -> None:
    """Take in the row `output * p + last * p_before <= side`."""
    if side == math.inf:
        return
    if not (output or last):
        head[LOW] = math.inf if side < -_NOISE else head[LOW]
        return
    if output and last and abs(output + last) > 1e-12 * abs(output):
        raise Unsuitable
    first, slope = (LEAST_RISE if last else LOW, output) if output else (LAST_LOW, last)
    if slope > 0:
        head[first + 1] = min(head[first + 1], side / slope)
    else:
        head[first] = max(head[first], side / slope)


def _envelope(lines: list[_Line], sign: float) -> list[float]:
    """The greatest of the lines, or with a negative sign the least. The first is a bound."""
    is_in_last = any(line[2] for line in lines)
    if is_in_last and abs(lines[0][1] - lines[1][1]) > 1e-12:
        lines = lines[1:]  # it is seldom needed; a plan that breaks it is not taken
    if is_in_last and any(abs(line[1] - lines[0][1]) > 1e-12 for line in lines):
        raise Unsuitable
    hull: list[tuple[float, float]] = []  # slope and constant, of the greatest from left to right
    finite = (line for line in lines if math.isfinite(line[0]))
    for line in sorted((sign * line[1 + is_in_last], sign * line[0]) for line in finite):
        while hull and (
            line[0] == hull[-1][0]
            or (len(hull) > 1 and _crossing(hull[-1], line) <= _crossing(*hull[-2:]))
        ):
            hull.pop()
        hull.append(line)
    if not hull:
        return [-sign * math.inf, 0.0, 0.0, 0]
    slopes = (lines[0][1], sign * hull[0][0]) if is_in_last else (sign * hull[0][0], 0.0)
    kinks = [(is_in_last, _crossing(a, b), sign * (b[0] - a[0])) for a, b in pairwise(hull)]
    return [sign * hull[0][1], *slopes, len(kinks), *(value for kink in kinks for value in kink)]


def _crossing(left: tuple[float, float], right: tuple[float, float]) -> float:
    return (left[1] - right[1]) / (right[0] - left[0])

"""The inner loops of route labelling. `labelling.py` says how they are combined.

A label is a row of three arrays: `values` (cost, then a level per resource), `bits` and `links`.
Its bits come in three runs of words: customers that it remembers, subset rows that it has touched
an odd number of times, and the variables that branching has made a rule about.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from pyomo_dw.kernels import kernel
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.routes.network import (
    BINS,
    BINS_PER_BUCKET,
    EARLIEST,
    LATEST,
    STEP,
    Bundle,
)

NODE, PARENT, ARC, STOPS, BIN, CELL, NEXT_IN_CELL, NEXT_IN_QUEUE = range(LINKS := 8)
COMPLETE, FULL, SPENT, CIRCLING = range(4)
GREEDY, EXACT, LISTING = range(3)

_BUCKETS = BINS // BINS_PER_BUCKET
_ROUNDING = 1e-9


@kernel
def _penalties(penalty: Floats, word: int, bits: int) -> float:
    total = 0.0
    while bits:
        total += penalty[64 * word + trailing_zeros(bits)]
        bits &= bits - 1
    return total


@kernel
def _dominates(
    one: int, other: int, values: Floats, bits: Ints, penalty: Floats, cut_word: int, rule_word: int
) -> bool:
    for w in range(cut_word):
        if bits[one, w] & ~bits[other, w]:
            return False
    for r in range(1, values.shape[1]):
        if values[one, r] > values[other, r]:
            return False
    for w in range(rule_word, bits.shape[1]):
        if bits[one, w] != bits[other, w]:
            return False
    at_most = values[one, 0]
    for w in range(cut_word, rule_word):
        at_most += _penalties(penalty, w, bits[one, w] & ~bits[other, w])
    return at_most <= values[other, 0] + _ROUNDING and one != other


@kernel
def _breaks_rule(rules: Ints, bits: Ints, label: int, is_finished: bool) -> bool:
    """A rule is two bits and a sum that they may not have. Only a sum of two is final."""
    for k in range(len(rules)):
        i, j = rules[k, 0], rules[k, 1]
        held = (bits[label, i >> 6] >> (i & 63) & 1) + (bits[label, j >> 6] >> (j & 63) & 1)
        if held == rules[k, 2] and (is_finished or held == 2):
            return True
    return False


@kernel
def extend_labels(
    arcs: Bundle, state: Bundle, labels: Bundle, bounds: Bundle, options: Bundle, stop: Ints
) -> tuple[int, int, int]:
    """One pass from the depot, bucket by bucket. Returns its status, labels and steps.

    Routes are the labels at node 0. `least` gets the cheapest cost by node up to each bin, and
    `through` a bound for each arc. Labels that cannot end below `threshold` are dropped.
    """
    first, head, arc_cost, limits, sets, low, scale = arcs
    memory, alive, penalty, rules, cut_word, rule_word = state
    values, bits, links, cells = labels
    completion, least, through = bounds
    mode, threshold, last_bin, budget = options
    resources, words, width = values.shape[1] - 1, bits.shape[1], len(cells) // len(least)
    # While listing, only labels with the very same bits are compared.
    subset, penalised = (0, 0) if mode == LISTING else (cut_word, rule_word)
    queue, ends = np.empty(_BUCKETS, np.int64), np.empty(_BUCKETS, np.int64)
    for bucket in range(_BUCKETS):
        queue[bucket] = -1
    hints = np.empty(len(head), np.int32)
    for arc in range(len(head)):
        hints[arc] = -1
    queue[0], ends[0], count, steps = 0, 0, 1, 0
    for bucket in range(_BUCKETS):
        while queue[bucket] >= 0:
            label = queue[bucket]
            queue[bucket], node = links[label, NEXT_IN_QUEUE], links[label, NODE]
            if steps > budget or stop[0]:
                return SPENT, count, steps
            if count + first[node + 1] - first[node] > len(values):
                return FULL, count, steps
            if mode == GREEDY and least[node, links[label, BIN]] < values[label, 0]:
                continue
            # Turn -1 looks whether a later label has come to dominate this one; the others extend
            # it. Both share the search for a dominating label.
            for turn in range(-1 if label and mode != GREEDY else 0, first[node + 1] - first[node]):
                new, to, at = label, node, np.int64(links[label, BIN])
                if turn >= 0:
                    arc, new = first[node] + turn, count
                    if values[label, 1] > limits[arc, 0, LATEST]:
                        break  # the arcs are sorted by this limit
                    steps += 1
                    to, cost = head[arc], values[label, 0] + arc_cost[arc]
                    level = max(values[label, 1] + limits[arc, 0, STEP], limits[arc, 0, EARLIEST])
                    at = int(min(max((level - low) * scale, 0.0), BINS - 1.0))
                    if cost + completion[to, at] >= threshold or (to and at > last_bin):
                        continue
                    if mode == GREEDY and to and least[to, at] <= cost:
                        continue
                    blocked = bits[label, to >> 6] >> (to & 63) & 1 != 0
                    for r in range(1, resources):
                        blocked |= values[label, r + 1] > limits[arc, r, LATEST]
                        values[new, r + 1] = max(
                            values[label, r + 1] + limits[arc, r, STEP], limits[arc, r, EARLIEST]
                        )
                    if blocked:
                        continue
                    for w in range(rule_word):
                        if w >= cut_word:
                            cost += _penalties(penalty, w, bits[label, w] & sets[arc, w])
                        kept = memory[to, w] & alive[at // BINS_PER_BUCKET, w]
                        bits[new, w] = (bits[label, w] ^ sets[arc, w]) & kept
                    for w in range(rule_word, words):
                        bits[new, w] = bits[label, w] | sets[arc, w]
                    promise = cost + completion[to, at]
                    if promise >= threshold or _breaks_rule(rules, bits, new, to == 0):
                        continue
                    through[arc] = min(through[arc], promise)
                    values[new, 0], values[new, 1] = cost, level
                    links[new, NODE], links[new, PARENT], links[new, ARC] = to, label, arc
                    links[new, STOPS], links[new, BIN] = links[label, STOPS] + 1, at
                    if to == 0:
                        count += 1
                        continue

                slot = at // BINS_PER_BUCKET
                if mode == LISTING:
                    slot = 0
                    for w in range(cut_word):
                        slot = (slot ^ bits[new, w]) * 0x2545F4914F6CDD1D
                    slot = (slot >> 40 ^ slot >> 20) & (width - 1)
                # What dominated the last label along this arc is likely to do so again.
                cell, dominated, cheaper = to * width + slot, False, values[new, 0] + _ROUNDING
                other, is_hint = np.int64(hints[arc]) if turn >= 0 else -1, True
                while mode != GREEDY and not dominated:
                    if other >= 0 and values[other, 0] <= cheaper:
                        steps += 1
                        dominated = _dominates(other, new, values, bits, penalty, subset, penalised)
                        if not dominated:
                            other = -1 if is_hint else links[other, NEXT_IN_CELL]
                        continue
                    if not is_hint:
                        if mode == LISTING or slot == 0:
                            break
                        if least[to, slot * BINS_PER_BUCKET - 1] > cheaper:
                            break
                        slot -= 1
                    other, is_hint = cells[to * width + slot], False
                if dominated and turn >= 0:
                    hints[arc] = other

                if turn < 0 and dominated:
                    before = cells[cell]
                    if before == label:
                        cells[cell] = links[label, NEXT_IN_CELL]
                    else:
                        while links[before, NEXT_IN_CELL] != label:
                            before = links[before, NEXT_IN_CELL]
                        links[before, NEXT_IN_CELL] = links[label, NEXT_IN_CELL]
                    break
                if turn < 0 or dominated:
                    continue

                count += 1
                if links[new, STOPS] >= len(least):
                    return CIRCLING, count, steps
                if mode != GREEDY:  # cells are sorted by cost
                    before, after = -1, cells[cell]
                    while after >= 0 and values[after, 0] < values[new, 0]:
                        before, after = after, links[after, NEXT_IN_CELL]
                    links[new, NEXT_IN_CELL] = after
                    if before < 0:
                        cells[cell] = new
                    else:
                        links[before, NEXT_IN_CELL] = new
                due, links[new, NEXT_IN_QUEUE] = max(at // BINS_PER_BUCKET, bucket), -1
                if queue[due] < 0:
                    queue[due] = new
                else:
                    links[ends[due], NEXT_IN_QUEUE] = new
                ends[due] = new
                while at < BINS and least[to, at] > values[new, 0]:
                    least[to, at] = values[new, 0]
                    at += 1
    return COMPLETE, count, steps


@kernel
def read_routes(
    finished: Ints,
    links: Ints,
    arcs: Bundle,
    state: Bundle,
    options: Bundle,
    uses: Ints,
    paths: Ints,
    costs: Floats,
) -> int:
    """Trace labels, cheapest first, into `paths`: the true routes below `cutoff`. Returns how many.

    The first `lessons` labels enlarge `memory` until it would have priced them truly. A route is
    passed over if its customers are on more than `crowding` others on average, unless it is best.
    """
    _, head, arc_cost, limits, sets, _, _ = arcs
    memory, _, penalty, _, cut_word, rule_word = state
    cutoff, lessons, crowding = options
    held = np.empty((paths.shape[1] + 1, rule_word), np.int64)
    levels, found, best = np.empty(limits.shape[1]), 0, cutoff
    for rank in range(len(finished)):
        label = finished[rank]
        stops = links[label, STOPS]
        for k in range(stops - 1, -1, -1):
            paths[found, k], label = links[label, ARC], links[label, PARENT]
        for r in range(len(levels)):
            levels[r] = -np.inf
        for w in range(rule_word):
            held[0, w] = 0
        cost, is_route, crowd = 0.0, True, 0
        for k in range(stops):
            arc = paths[found, k]
            cost, crowd = cost + arc_cost[arc], crowd + uses[head[arc]]
            for r in range(len(levels)):
                is_route &= levels[r] <= limits[arc, r, LATEST]
                levels[r] = max(levels[r] + limits[arc, r, STEP], limits[arc, r, EARLIEST])
            for w in range(cut_word):
                is_route &= held[k, w] & sets[arc, w] == 0
                held[k + 1, w] = held[k, w] | sets[arc, w]
            for w in range(cut_word, rule_word):
                cost += _penalties(penalty, w, held[k, w] & sets[arc, w])
                held[k + 1, w] = held[k, w] ^ sets[arc, w]
        for w in range(rule_word if rank < lessons else 0):
            needed = 0
            for k in range(stops - 1, 0, -1):
                needed = held[k, w] & (needed | sets[paths[found, k], w])
                memory[head[paths[found, k - 1]], w] |= needed
        if is_route and cost < cutoff and (cost < best or crowd <= crowding * (stops - 1)):
            for k in range(stops - 1):
                uses[head[paths[found, k]]] += 1
            for k in range(stops, paths.shape[1]):
                paths[found, k] = -1
            costs[found], best, found = cost, min(best, cost), found + 1
            if found == len(paths):
                break
    return found

"""The inner loops of route labelling. `labelling.py` says how they are combined.

A label is a row of three arrays: `values` (cost, then a level per resource), `bits` and `links`.
Its bits come in three runs of words: customers that it remembers, subset rows that it has touched
an odd number of times, and the variables that branching has made a rule about.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.routes.network import BUCKETS, EARLIEST, LATEST, STEP, Bundle

NODE, PARENT, ARC, STOPS, BIN, LAYER, NEXT_IN_CELL, NEXT_IN_QUEUE = range(LINKS := 8)
COMPLETE, FULL, SPENT, CIRCLING = range(4)
GREEDY, EXACT, BOUNDING, LISTING = range(4)

_ROUNDING = 1e-9
_SCREENED_PER_STEP = 8


@kernel
def _penalties(penalty: Floats, word: int, bits: int) -> float:
    total = 0.0
    while bits:
        total += penalty[64 * word + trailing_zeros(bits)]  # type: ignore[call-arg]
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
def _link(label: int, cell: int, cells: Ints, links: Ints, values: Floats) -> None:
    """A cell is a list of labels, cheapest first."""
    before, after = -1, cells[cell]
    while after >= 0 and values[after, 0] < values[label, 0]:
        before, after = after, links[after, NEXT_IN_CELL]
    links[label, NEXT_IN_CELL] = after
    if before < 0:
        cells[cell] = label
    else:
        links[before, NEXT_IN_CELL] = label


@kernel
def _unlink(label: int, cell: int, cells: Ints, links: Ints) -> None:
    before = cells[cell]
    if before == label:
        cells[cell] = links[label, NEXT_IN_CELL]
        return
    while links[before, NEXT_IN_CELL] != label:
        before = links[before, NEXT_IN_CELL]
    links[before, NEXT_IN_CELL] = links[label, NEXT_IN_CELL]


@kernel
def _screen(begin: int, end: int, label: int, values: Floats, data: Bundle, passed: Ints) -> int:
    """List the arcs along which a label stays below the ceiling, with its bin and layer there.

    Most extensions end here, so indices are unsigned, which spares the test for negative ones.
    """
    head, arc_cost, limits, spans, ceiling = data
    _, bins, layers = ceiling.shape
    cost, level, second = values[label, 0], values[label, 1], values[label, min(layers, 2)]
    low, scale, count, layer = spans[0, 0], bins / spans[0, 1], np.uint64(0), np.uint64(0)
    bottom, layering = spans[-1, 0], layers / spans[-1, 1]
    for arc in range(np.uint64(begin), np.uint64(end)):
        if level > limits[arc, 0, LATEST]:
            break  # the arcs are sorted by this limit
        onward = max(level + limits[arc, 0, STEP], limits[arc, 0, EARLIEST])
        at = np.uint64(np.int64(min(max((onward - low) * scale, 0.0), bins - 1.0)))
        if layers > 1:
            onward = max(second + limits[arc, 1, STEP], limits[arc, 1, EARLIEST])
            layer = np.uint64(np.int64(min(max((onward - bottom) * layering, 0.0), layers - 1.0)))
        passed[count, 0], passed[count, 1], passed[count, 2] = arc, at, layer
        count += np.uint64(cost + arc_cost[arc] < ceiling[np.uint64(head[arc]), at, layer])
    return int(np.int64(count))


@kernel
def _lower(table: Floats, node: int, at: int, layer: int, cost: float) -> None:
    """Keep `table` the least cost up to each bin and layer."""
    while layer < table.shape[2] and at < table.shape[1] and table[node, at, layer] > cost:
        above = layer
        while above < table.shape[2] and table[node, at, above] > cost:
            table[node, at, above], above = cost, above + 1
        at += 1


@kernel
def extend_labels(
    arcs: Bundle, state: Bundle, labels: Bundle, bounds: Bundle, options: Bundle, stop: Ints
) -> tuple[int, int, int]:
    """One pass from the depot, bucket by bucket. Returns its status, labels and steps.

    Routes are the labels at node 0. Labels must stay below `ceiling`, which is by node, bin of
    the main resource and layer of the second. `least` gets the cheapest cost up to each of these.
    In mode BOUNDING, `through` gets for each arc the least of cost minus ceiling after it.
    """
    first, head, arc_cost, limits, sets, spans = arcs
    memory, alive, penalty, rules, cut_word, rule_word = state
    values, bits, links, cells = labels
    ceiling, least, through = bounds
    mode, budget = options
    resources, words, width = values.shape[1] - 1, bits.shape[1], len(cells) // len(least)
    # While listing, only labels with the very same bits are compared.
    subset, penalised = (0, 0) if mode == LISTING else (cut_word, rule_word)
    # A label that remembers nothing dominates all dearer ones after it: it can lower the ceiling.
    layered = np.int64(least.shape[2] > 1)
    lowers = mode == EXACT and resources == 1 + layered and words == rule_word
    to_bucket: int = trailing_zeros(least.shape[1] // BUCKETS)  # type: ignore[call-arg]
    front, back = np.empty(BUCKETS, np.int64), np.empty(BUCKETS, np.int64)
    hints, passed = np.empty(len(head), np.int64), np.empty((len(head) + 1, 3), np.int64)
    for bucket in range(BUCKETS):
        front[bucket] = -1
    for arc in range(len(head)):
        hints[arc] = -1
    data = head, arc_cost, limits, spans, ceiling
    front[0], back[0], count, steps = 0, 0, 1, 0
    for bucket in range(BUCKETS):
        while front[bucket] >= 0:
            label = front[bucket]
            front[bucket], node = links[label, NEXT_IN_QUEUE], np.int64(links[label, NODE])
            begin, end = first[node], first[node + 1]
            if steps > budget or stop[0]:
                return SPENT, count, steps
            if count + end - begin > len(values):
                return FULL, count, steps
            at, layer = np.int64(links[label, BIN]), np.int64(links[label, LAYER])
            if mode == GREEDY and label and ceiling[node, at, layer] < values[label, 0]:
                continue
            turns = _screen(begin, end, np.int64(label), values, data, passed)
            steps += (end - begin) // _SCREENED_PER_STEP + turns
            # Turn -1 looks whether a later label has come to dominate this one; the others extend
            # it. They share the search for a dominating label, as a call would cost too much.
            for turn in range(-1 if label and turns and mode != GREEDY else 0, turns):
                new, to, other = label, node, -1
                if turn >= 0:
                    arc, at, layer, new = passed[turn, 0], passed[turn, 1], passed[turn, 2], count
                    to, cost, other = head[arc], values[label, 0] + arc_cost[arc], hints[arc]
                    blocked = bits[label, to >> 6] >> (to & 63) & 1 != 0
                    for r in range(resources):
                        blocked |= values[label, r + 1] > limits[arc, r, LATEST]
                        values[new, r + 1] = max(
                            values[label, r + 1] + limits[arc, r, STEP], limits[arc, r, EARLIEST]
                        )
                    if blocked:
                        continue
                    for w in range(rule_word):
                        if w >= cut_word:
                            cost += _penalties(penalty, w, bits[label, w] & sets[arc, w])
                        kept = memory[to, w] & alive[at >> to_bucket, w]
                        bits[new, w] = (bits[label, w] ^ sets[arc, w]) & kept
                    for w in range(rule_word, words):
                        bits[new, w] = bits[label, w] | sets[arc, w]
                    if cost >= ceiling[to, at, layer] or _breaks_rule(rules, bits, new, to == 0):
                        continue
                    values[new, 0] = cost
                    if mode == BOUNDING:
                        through[arc] = min(through[arc], cost - ceiling[to, at, layer])

                slot = at >> to_bucket
                if mode == LISTING:
                    slot = 0
                    for w in range(cut_word):
                        slot = (slot ^ bits[new, w]) * 0x2545F4914F6CDD1D
                    slot = (slot >> 40 ^ slot >> 20) & (width - 1)
                # First comes the label that dominated the last one along this arc.
                cell, cheaper = to * width + slot, values[new, 0] + _ROUNDING
                dominated, is_hint = False, True
                while mode != GREEDY and to and not dominated:
                    if other >= 0 and values[other, 0] <= cheaper:
                        steps += 1
                        dominated = _dominates(other, new, values, bits, penalty, subset, penalised)
                        if not dominated:
                            other = -1 if is_hint else links[other, NEXT_IN_CELL]
                        continue
                    if not is_hint:
                        if mode == LISTING or slot == 0:
                            break
                        if least[to, (slot << to_bucket) - 1, layer] > cheaper:
                            break
                        slot -= 1
                    other, is_hint = cells[to * width + slot], False
                if turn < 0:
                    if not dominated:
                        continue
                    _unlink(label, cell, cells, links)
                    break
                if dominated:
                    hints[arc] = other
                    continue

                links[new, NODE], links[new, PARENT], links[new, ARC] = to, label, arc
                links[new, STOPS], links[new, BIN], links[new, LAYER] = (
                    links[label, STOPS] + 1,
                    at,
                    layer,
                )
                count += 1
                if to == 0:
                    continue
                if links[new, STOPS] >= len(least):
                    return CIRCLING, count, steps
                due, links[new, NEXT_IN_QUEUE] = max(at >> to_bucket, bucket), -1
                if front[due] < 0:
                    front[due] = new
                else:
                    links[back[due], NEXT_IN_QUEUE] = new
                back[due], cost = new, values[new, 0]
                if mode == GREEDY:
                    _lower(ceiling, to, at, layer, cost)
                    continue
                _link(new, cell, cells, links, values)
                _lower(least, to, at, layer, cost)
                remembered = 0 if lowers else 1
                for w in range(cut_word):
                    remembered |= bits[new, w] & ~sets[arc, w]
                if remembered == 0:
                    for w in range(cut_word, rule_word):
                        cost += _penalties(penalty, w, bits[new, w])
                    _lower(ceiling, to, at + 1, layer + layered, cost)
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
    _, head, arc_cost, limits, sets, _ = arcs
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

"""Kernels that fix the variables whose other value would lift the bound to the cutoff."""

from __future__ import annotations

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.pricing.pricers.packing.knapsack_core import Items
from pyomo_dw.pricing.pricers.packing.knapsack_losses import flip_losses
from pyomo_dw.search.lagrangian_tree.arrays import ROOM, Model, Node, Subproblem
from pyomo_dw.search.lagrangian_tree.subproblem import setup_room

# Lines of `Subproblem.rows`, for what it costs to clear a job: the sum over the blocks that are
# independent, and the two largest among those that the row over the set-ups couples.
_SUM, _FIRST, _SECOND = 9, 10, 11


@bare_kernel
def find_rises(model: Model, node: Node, sub: Subproblem, items: Items, gap: float) -> int:
    """Set `sub.rise` for the last evaluation. Those beyond the gap may be understated.

    Returns how many variables have a rise that reaches the gap, and lists them in `sub.queue`.
    """
    blocks, n_items, count = sub.counts[0], sub.counts[1], sub.counts[2]
    rise, loss, limit = sub.rise, items.loss, 1.01 * gap
    room = setup_room(model, node)
    flip_losses(items, n_items, count, room, model.whole[-1], sub.profit[blocks], limit)
    for k in range(n_items, count):
        flip = min(loss[k], limit)
        rise[0, k], rise[1, k] = flip * sub.x[k], flip * (1.0 - sub.x[k])
    for b in range(0 if model.is_divisible else blocks):
        first, last, setup, block = sub.first[b], sub.first[b + 1], sub.setup[b], sub.block[b]
        closing, opening = (rise[0, setup], rise[1, setup]) if setup >= 0 else (limit, 0.0)
        if opening < gap:
            room = node.state[ROOM, block]
            flip_losses(
                items, first, last, room, model.whole[block], sub.profit[b], limit - opening
            )
        for k in range(first, last):
            flip = min(loss[k], limit) if opening < gap else 0.0
            rise[0, k] = min(flip, closing) if items.take[k] else 0.0
            rise[1, k] = opening if items.take[k] else opening + flip
    if not model.is_divisible:
        _add_second_choices(model, sub, items)
    fixed = 0
    for k in range(n_items if model.is_divisible else 0, count):
        sub.queue[fixed] = k
        fixed += max(rise[0, k], rise[1, k]) >= gap
    items.steps[0] += 15 * count + 20 * fixed
    return fixed


@bare_kernel
def fix(node: Node, sub: Subproblem, count: int, gap: float) -> bool:
    """Fix the variables just listed; False if one of them can take neither value."""
    for at in range(count):
        k = sub.queue[at]
        if min(sub.rise[0, k], sub.rise[1, k]) >= gap:
            return False
        node.value[sub.variable[k]], sub.queue[at] = sub.rise[0, k] >= gap, sub.variable[k]
    return True


@bare_kernel
def _add_second_choices(model: Model, sub: Subproblem, items: Items) -> None:
    """A variable at one puts the others of its job at zero, and their blocks pay for that too."""
    rows, rise, n_items, n_jobs = sub.rows, sub.rise, sub.counts[1], model.n_jobs
    for job in range(n_jobs):
        rows[_SUM, job] = rows[_FIRST, job] = rows[_SECOND, job] = 0.0
    for is_counted in (False, True):
        b = 0
        for k in range(sub.counts[2]):
            while k < n_items and k >= sub.first[b + 1]:
                b += 1
            job, own, setup = sub.job[k], rise[0, k], sub.setup[b] if k < n_items else k
            if job >= n_jobs:
                continue
            is_coupled = setup >= 0 and items.weight[setup] > 0.0
            if is_counted and is_coupled:
                other = rows[_SECOND if own == rows[_FIRST, job] else _FIRST, job]
                # The opening is in `rise` already, and may be the same loss as the other's.
                rise[1, k] += rows[_SUM, job] + max(other - rise[1, setup], 0.0)
            elif is_counted:
                rise[1, k] += rows[_SUM, job] - own + rows[_FIRST, job]
            elif is_coupled:
                rows[_SECOND, job] = max(rows[_SECOND, job], min(own, rows[_FIRST, job]))
                rows[_FIRST, job] = max(rows[_FIRST, job], own)
            else:
                rows[_SUM, job] += own

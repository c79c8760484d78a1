"""How closely nodes and probes are solved, which depends on how fast the blocks' prices settle."""

from __future__ import annotations

import math
from typing import NamedTuple


class Effort(NamedTuple):
    smoothing: float  # the weight of the best prices so far
    precision: float  # of the room below the cutoff: what a node may leave unproved
    probe_rounds: int
    reliable: int  # observations on each side, from which a pseudocost is believed
    reach: float  # of the objective: how far above the least bound a plunge may go
    jump: float  # of the objective: the rise after which a dive tries the other side too


# A plan is fixed by its binaries, so a few rounds settle a node and probes are cheap.
QUICK = Effort(smoothing=0.0, precision=0.02, probe_rounds=6, reliable=4, reach=math.inf, jump=1e-4)
# The same binaries go with many plans, and a node takes tens of rounds.
SLOW = Effort(smoothing=0.5, precision=0.1, probe_rounds=4, reliable=1, reach=2e-4, jump=1e-3)

"""Well routing and rate allocation: equations (1) to (9) of Gunnerud, Foss, Nygreen, Vestbø and
Walberg, "Dantzig-Wolfe decomposition for real-time optimization - applied to the Troll west oil
rim", with several manifolds per cluster. Nothing here says how to decompose it.

    pyomo solve --solver=dw --solver-options="rel_gap=0.005" examples/troll/model.py
"""

from __future__ import annotations

import itertools
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

if not __package__:  # `pyomo solve` loads this file on its own
    sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from examples.troll import files, synthetic
from examples.troll.field import PHASES, SHUT_IN, Cluster, Field, Routing


def build(
    clusters: int = 8, resolution: str = "default", seed: int = synthetic.SEED, **options: Any
) -> pyo.ConcreteModel:
    """The model of a synthetic field. `options` are those of `formulate`."""
    return formulate(synthetic.generate(clusters, resolution, seed)[0], **options)


def pyomo_create_model(options: Any = None, model_options: Any = None) -> pyo.ConcreteModel:
    """What `pyomo solve` calls: the shipped 64-well field."""
    return formulate(files.read_field(files.SHIPPED))


def formulate(
    field: Field,
    *,
    disjunctions: bool = False,
    today: Routing | None = None,
    change_cost: float = 0.0,
    max_changes: int | None = None,
) -> pyo.ConcreteModel:
    """Maximise oil. `capacity`, `in_service` and `max_changes` are mutable parameters.

    Given `today`'s routing, each well that leaves it costs `change_cost` Sm3/day of oil.
    """
    m = pyo.ConcreteModel(field.name)
    net = _Network(field)
    m.phases = pyo.Set(initialize=PHASES)
    m.clusters = pyo.Set(initialize=list(net.cluster))
    m.wells = pyo.Set(initialize=list(net.well))
    m.routes = pyo.Set(dimen=2, initialize=[(j, n) for j in net.well for n in net.lines[j]])
    m.segments = pyo.Set(dimen=2, initialize=list(net.table))  # (manifold, line)

    _add_wells(m, net)
    _add_pipelines(m, net, field.separator_pressure)
    (_route_by_disjunctions if disjunctions else _route_by_binaries)(m, net)
    _add_routing_rules(m, net)
    _add_platform(m, net, field)
    if today is None:
        _break_symmetry(m, field)
        m.objective = pyo.Objective(expr=m.oil, sense=pyo.maximize)  # (7)
    else:
        _count_changes(m, net, today, max_changes)
        m.objective = pyo.Objective(expr=m.oil - change_cost * m.changes, sense=pyo.maximize)
    return m


class _Network:
    """The field's parts by name, as the rules below look them up."""

    def __init__(self, field: Field) -> None:
        self.cluster = {cluster.name: cluster for cluster in field.clusters}
        self.well = {well.name: well for _, _, well in field.wells()}
        self.lines = {well.name: cluster.lines for cluster, _, well in field.wells()}
        self.manifold = {well.name: manifold.name for _, manifold, well in field.wells()}
        self.table, self.upstream, self.downstream, self.top_pressure = {}, {}, {}, {}
        for cluster in field.clusters:
            for k, manifold in enumerate(cluster.manifolds):
                name = manifold.name
                self.table.update({(name, n): manifold.pipes[n] for n in cluster.lines})
                self.upstream[name] = [well.name for well in cluster.wells(k)]
                self.downstream[name] = cluster.manifolds[k - 1].name if k else None
                self.top_pressure[name] = _top_pressure(cluster, field.separator_pressure)


def _top_pressure(cluster: Cluster, separator: float) -> float:
    """No line's pressure exceeds every wellhead's, except by what it gains running downhill."""
    gains = (max(0.0, *(-t.drop.min() for t in k.pipes.values())) for k in cluster.manifolds)
    return float(max([separator, *(well.pressures[-1] for well in cluster.wells())]) + sum(gains))


def _dot(values: Any, variables: Any) -> Any:
    return pyo.quicksum(float(a) * x for a, x in zip(values, variables, strict=True))


def _add_wells(m: Any, net: _Network) -> None:
    """Equation (3). Each line has its own weights on a well's curve, which makes (5) linear."""
    points = {j: range(len(well.pressures)) for j, well in net.well.items()}
    m.well_points = pyo.Set(dimen=2, initialize=[(j, k) for j in m.wells for k in points[j]])
    m.route_points = pyo.Set(
        dimen=3, initialize=[(j, n, k) for j, n in m.routes for k in points[j]]
    )
    m.well_weight = pyo.Var(m.well_points, bounds=(0, 1))
    m.route_weight = pyo.Var(m.route_points, bounds=(0, 1))

    @m.Constraint(m.well_points)
    def split_weight(m: Any, j: str, k: int) -> Any:
        return m.well_weight[j, k] == sum(m.route_weight[j, n, k] for n in net.lines[j])

    @m.Constraint(m.wells)
    def well_total(m: Any, j: str) -> Any:
        return sum(m.well_weight[j, k] for k in points[j]) <= 1

    m.well_curve = pyo.SOSConstraint(
        m.wells, rule=lambda m, j: [m.well_weight[j, k] for k in points[j]], sos=2
    )

    # Each of these is zero unless the well flows into that line.
    @m.Expression(m.routes)
    def share(m: Any, j: str, n: str) -> Any:
        return sum(m.route_weight[j, n, k] for k in points[j])

    @m.Expression(m.routes)
    def wellhead_pressure(m: Any, j: str, n: str) -> Any:
        return _dot(net.well[j].pressures, (m.route_weight[j, n, k] for k in points[j]))

    @m.Expression(m.routes, m.phases)
    def well_rate(m: Any, j: str, n: str, p: str) -> Any:
        curve = net.well[j].rates[:, PHASES.index(p)]
        return _dot(curve, (m.route_weight[j, n, k] for k in points[j]))


def _add_pipelines(m: Any, net: _Network, separator: float) -> None:
    """Equations (5) and (6): weights on each table's grid, with an SOS2 along each axis."""
    grid = {s: list(np.ndindex(table.drop.shape)) for s, table in net.table.items()}
    axis = {(*s, p): net.table[s].axes[a] for s in m.segments for a, p in enumerate(PHASES)}
    m.grid_points = pyo.Set(dimen=5, initialize=[(*s, *g) for s in m.segments for g in grid[s]])
    m.axis_points = pyo.Set(
        dimen=4, initialize=[(*a, k) for a in axis for k in range(len(axis[a]))]
    )
    m.grid_weight = pyo.Var(m.grid_points, bounds=(0, 1))
    m.axis_weight = pyo.Var(m.axis_points, bounds=(0, 1))
    m.flowing = pyo.Var(m.segments, bounds=(0, 1))  # an idle segment needs no point in its table
    m.line_pressure = pyo.Var(m.segments, bounds=lambda m, f, n: (0, net.top_pressure[f]))

    def along(m: Any, f: str, n: str, p: str) -> list[Any]:
        return [m.axis_weight[f, n, p, k] for k in range(len(axis[f, n, p]))]

    m.pipe_table = pyo.SOSConstraint(m.segments, m.phases, rule=along, sos=2)

    @m.Constraint(m.axis_points)
    def marginal(m: Any, f: str, n: str, p: str, k: int) -> Any:
        a = PHASES.index(p)
        plane = (m.grid_weight[f, n, *g] for g in grid[f, n] if g[a] == k)
        return m.axis_weight[f, n, p, k] == pyo.quicksum(plane)

    @m.Constraint(m.segments, m.phases)
    def axis_total(m: Any, f: str, n: str, p: str) -> Any:
        return sum(along(m, f, n, p)) == m.flowing[f, n]

    @m.Constraint(m.segments, m.phases)
    def line_flow(m: Any, f: str, n: str, p: str) -> Any:  # (5)
        inflow = sum(m.well_rate[j, n, p] for j in net.upstream[f])
        return _dot(axis[f, n, p], along(m, f, n, p)) == inflow

    @m.Constraint(m.segments)
    def pressure_drop(m: Any, f: str, n: str) -> Any:  # (6)
        outlet = m.line_pressure[net.downstream[f], n] if net.downstream[f] else separator
        drop = _dot(net.table[f, n].drop.flat, (m.grid_weight[f, n, *g] for g in grid[f, n]))
        return m.line_pressure[f, n] == outlet + drop


def _route_by_binaries(m: Any, net: _Network) -> None:
    m.route = pyo.Var(m.routes, within=pyo.Binary)

    @m.Constraint(m.routes)
    def routed(m: Any, j: str, n: str) -> Any:
        return m.share[j, n] == m.route[j, n]

    @m.Constraint(m.routes)
    def choke(m: Any, j: str, n: str) -> Any:  # (4)
        line = m.line_pressure[net.manifold[j], n]
        return line <= m.wellhead_pressure[j, n] + line.ub * (1 - m.route[j, n])


def _route_by_disjunctions(m: Any, net: _Network) -> None:
    """The same choice as one disjunction per well: one of its lines, or shut in."""
    m.choices = pyo.Set(dimen=2, initialize=[*m.routes, *((j, SHUT_IN) for j in m.wells)])

    def state(d: Any, j: str, chosen: str) -> None:
        d.routed = pyo.Constraint(net.lines[j], rule=lambda d, n: m.share[j, n] == int(n == chosen))
        if chosen != SHUT_IN:
            line = m.line_pressure[net.manifold[j], chosen]
            d.choke = pyo.Constraint(expr=line <= m.wellhead_pressure[j, chosen])  # (4)

    m.state = Disjunct(m.choices, rule=state)
    m.routing = Disjunction(
        m.wells, rule=lambda m, j: [m.state[j, n] for n in (*net.lines[j], SHUT_IN)]
    )
    m.route = pyo.Expression(m.routes, rule=lambda m, j, n: m.state[j, n].binary_indicator_var)


def _add_routing_rules(m: Any, net: _Network) -> None:
    in_service = {j: int(well.in_service) for j, well in net.well.items()}
    m.in_service = pyo.Param(m.wells, initialize=in_service, within=pyo.Binary, mutable=True)
    m.feeds = pyo.Set(
        dimen=3, initialize=[(f, n, j) for f, n in m.segments for j in net.upstream[f]]
    )

    @m.Constraint(m.wells)
    def one_line(m: Any, j: str) -> Any:  # (2)
        return sum(m.route[j, n] for n in net.lines[j]) <= m.in_service[j]

    @m.Constraint(m.feeds)
    def flows_if_fed(m: Any, f: str, n: str, j: str) -> Any:
        return m.flowing[f, n] >= m.route[j, n]

    @m.Constraint(m.segments)
    def idle_unless_fed(m: Any, f: str, n: str) -> Any:
        return m.flowing[f, n] <= sum(m.route[j, n] for j in net.upstream[f])

    @m.Constraint(m.routes)
    def liquid_limit(m: Any, j: str, n: str) -> Any:
        limit = net.well[j].max_liquid
        if limit is None:
            return pyo.Constraint.Skip
        return m.well_rate[j, n, "oil"] + m.well_rate[j, n, "water"] <= limit * m.route[j, n]


def _add_platform(m: Any, net: _Network, field: Field) -> None:
    capacity = {"gas": field.gas_capacity, "water": field.water_capacity}
    m.capacity = pyo.Param(list(capacity), initialize=capacity, within=pyo.Reals, mutable=True)
    m.cluster_rate = pyo.Var(m.clusters, m.phases, within=pyo.NonNegativeReals)
    m.oil = pyo.Expression(expr=sum(m.cluster_rate[i, "oil"] for i in m.clusters))

    @m.Constraint(m.clusters, m.phases)
    def mass_balance(m: Any, i: str, p: str) -> Any:  # (1)
        routes = itertools.product(net.cluster[i].wells(), net.cluster[i].lines)
        return m.cluster_rate[i, p] == sum(m.well_rate[well.name, n, p] for well, n in routes)

    @m.Constraint(list(capacity))
    def handling(m: Any, p: str) -> Any:  # (8) and (9)
        return sum(m.cluster_rate[i, p] for i in m.clusters) <= m.capacity[p]


def _break_symmetry(m: Any, field: Field) -> None:
    """Of two lines with the same tables, the first takes the first well that uses either."""
    m.line_order = pyo.ConstraintList()
    for cluster in field.clusters:
        wells = [well.name for well in cluster.wells()]
        for first, second in itertools.pairwise(cluster.lines):
            if all(k.pipes[first] is k.pipes[second] for k in cluster.manifolds):
                for k, j in enumerate(wells):
                    m.line_order.add(
                        m.route[j, second] <= sum(m.route[e, first] for e in wells[:k])
                    )


def _count_changes(m: Any, net: _Network, today: Routing, max_changes: int | None) -> None:
    """A well that is moved, opened or shut in is one change. One out of service is none."""

    def changed(j: str) -> Any:
        if today[j] is None:
            return sum(m.route[j, n] for n in net.lines[j])
        return m.in_service[j] - m.route[j, today[j]]

    m.cluster_changes = pyo.Var(m.clusters, within=pyo.NonNegativeIntegers)
    m.changes = pyo.Expression(expr=sum(m.cluster_changes.values()))
    cap = len(m.wells) if max_changes is None else max_changes
    m.max_changes = pyo.Param(initialize=cap, within=pyo.NonNegativeIntegers, mutable=True)
    m.change_limit = pyo.Constraint(expr=m.changes <= m.max_changes)

    @m.Constraint(m.clusters)
    def change_count(m: Any, i: str) -> Any:
        return m.cluster_changes[i] == sum(changed(well.name) for well in net.cluster[i].wells())

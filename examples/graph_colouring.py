"""Graph colouring: give neighbours different colours, using as few as possible.

Synthetic data: a random graph in which each edge is present with probability one half.
"""

import networkx
import pyomo.environ as pyo


def build(size: int = 12, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of vertices."""
    graph = networkx.gnp_random_graph(size, 0.5, seed)
    enough = max(networkx.greedy_color(graph).values()) + 1

    m = pyo.ConcreteModel("graph colouring")
    m.vertices = pyo.Set(initialize=list(graph.nodes))
    m.edges = pyo.Set(initialize=list(graph.edges), dimen=2)
    m.colours = pyo.Set(initialize=range(enough))
    m.paint = pyo.Var(m.vertices, m.colours, domain=pyo.Binary)
    m.used = pyo.Var(m.colours, domain=pyo.Binary)
    m.colours_used = pyo.Objective(expr=sum(m.used[c] for c in m.colours))

    @m.Constraint(m.vertices)
    def one_colour(m, v):
        return sum(m.paint[v, c] for c in m.colours) == 1

    @m.Constraint(m.edges, m.colours)
    def differ(m, u, v, c):
        return m.paint[u, c] + m.paint[v, c] <= m.used[c]

    @m.Constraint(list(networkx.isolates(graph)), m.colours)
    def isolated(m, v, c):
        return m.paint[v, c] <= m.used[c]

    return m


def pyomo_create_model(options=None, model_options=None) -> pyo.ConcreteModel:
    return build()


if __name__ == "__main__":
    import pyomo_dw  # noqa: F401

    pyo.SolverFactory("dw").solve(build(), tee=True)

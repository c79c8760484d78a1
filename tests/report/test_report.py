"""The log, the pictures and the HTML page."""

import io
import math
import time
from html.parser import HTMLParser

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_dw import Decomposition, InputError, detect
from pyomo_dw.clock import COMPILING, Clock
from pyomo_dw.report import log, plots
from pyomo_dw.report.advice import at_a_limit
from pyomo_dw.report.summary import percent
from pyomo_dw.search.result import Result, Status, Step
from tests.support.small_models import assignment, plants

NAMES = ["<script>alert(1)</script>", r"$\notmath{ & $", '"><img src=x>', "日本\n" + "long" * 40]


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def report_of(model, **options):
    solver = pyo.SolverFactory("dw")
    solver.solve(model, method="branch_and_price", threads=1, **options)
    return solver.report


@pytest.mark.filterwarnings("error")
def test_names_stay_text_and_the_page_is_self_contained(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(NAMES, NAMES, domain=pyo.Binary)
    m.gain = pyo.Objective(expr=-sum(m.x.values()))
    m.link = pyo.Constraint(NAMES, rule=lambda m, j: sum(m.x[:, j]) <= 1)
    m.own = pyo.Constraint(NAMES, rule=lambda m, i: 2 * sum(m.x[i, :]) <= 3)
    report = report_of(m, decomposition=Decomposition.from_linking_constraints(m, [m.link]))
    report.write_html(tmp_path / "r.html", title=NAMES[0])
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 3
    assert all(row.name in page.text for row in m.link.values())
    assert all(block.name in page.text for block in report.decomposition.blocks)


def test_a_report_shows_as_text_and_in_jupyter():
    report = report_of(plants())
    for text in str(report), Page(report._repr_html_()).text:
        assert "42" in text and "3 blocks, 1 linking constraint" in text


def test_an_optimum_of_zero_has_no_gap():
    model = plants()
    model.profit.set_value(model.profit.expr / 7 - 6)
    report = report_of(model)
    assert report.objective == pytest.approx(0) and report.gap <= 1e-6


def test_a_single_linking_row_among_thousands_stays_visible():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2000), range(2), bounds=(0, 1))
    m.gain = pyo.Objective(expr=0)
    m.own = pyo.Constraint(range(2000), rule=lambda m, k: m.x[k, 0] <= m.x[k, 1])
    m.link = pyo.Constraint(expr=sum(m.x[:, 0]) <= 5)
    split = Decomposition.from_linking_constraints(m, [m.link])
    written, reordered = (axes.images[0].get_array() for axes in plots.matrix(split).axes)
    black = [(image == plots._LINK).all(axis=2).all(axis=1) for image in (written, reordered)]
    assert black[0][-1] and black[1][:8].all() and not black[1][10:].any()
    assert reordered[10:, :, 3].any(axis=1).all()
    labels = [text.get_text() for text in plots.block_graph(split).axes[0].texts]
    assert (len(labels), labels[0], labels[-1]) == (21, "link", "1,981 more")


def test_linking_variables_are_drawn():
    m = pyo.ConcreteModel()
    m.first, m.later = pyo.Var(), pyo.Var(range(3))
    m.cost = pyo.Objective(expr=0)
    m.cover = pyo.Constraint(range(3), rule=lambda m, s: m.first + m.later[s] >= s)
    split = Decomposition.from_linking_constraints(m, [], [m.first])
    axes = plots.block_graph(split).axes[0]
    assert axes.texts[0].get_text() == "variable first"
    assert len(axes.collections[0].get_segments()) == 3
    assert (plots.matrix(split).axes[1].images[0].get_array()[:, 0] == plots._LINK).all()


def test_without_structure_there_is_a_matrix_but_no_graph():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x)
    assert plots.matrix(detect(m))._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="no useful structure"):
        plots.block_graph(detect(m))


def test_progress_is_not_flattened_by_a_wild_first_bound():
    report = report_of(assignment())
    report.history.insert(0, report.history[0]._replace(time=0.0, bound=-1e9))
    axes = plots.progress(report).axes[0]
    low, high = axes.get_ylim()
    assert -report.objective < low < report.objective < high
    assert np.nanmin(axes.lines[0].get_ydata()) == report.objective


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_live_line_and_a_pipe_a_heartbeat(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(log, "_TICK", 0.001)
    monkeypatch.setattr(log, "_HEARTBEAT", 0.01)
    terminal, pipe = Terminal(), io.StringIO()
    with log.Log([terminal, pipe], Clock(), detect) as listener:
        listener.step(Step(0.0, math.inf, 123.0, math.inf, 1, 1, 0, "branch_and_price"))
        for _ in range(3000):
            if pipe.getvalue().count("123") >= 3:
                break
            time.sleep(0.01)
    assert pipe.getvalue().count("123") >= 3 and "\r" not in pipe.getvalue()
    assert terminal.getvalue().count("123") > pipe.getvalue().count("123")
    assert terminal.getvalue().endswith("\r\x1b[K")


def test_a_long_search_is_thinned_out_but_keeps_each_incumbent():
    with log.Log([pipe := io.StringIO()], Clock(), detect) as listener:
        for node in range(5000):
            listener.step(Step(0.0, 777.0 if node == 4000 else 999.0, 1.0, 1.0, 1, 1, node, ""))
    assert len(pipe.getvalue().splitlines()) < 600 and "777" in pipe.getvalue()


@pytest.mark.parametrize(
    ("gap", "text"),
    [(0, "0.00%"), (3e-6, "0.0003%"), (0.0027, "0.27%"), (1e17, ">1000%"), (math.inf, "unknown")],
)
def test_a_gap_is_printed_in_a_few_characters(gap, text):
    assert percent(gap) == text


def test_the_report_says_who_did_what():
    report = report_of(assignment())
    assert (report.finder, report.prover) == ("branch_and_price",) * 2
    assert f"{report.pricers[0]} for all 4 blocks" in str(report)
    solver = pyo.SolverFactory("dw")
    solver.solve(assignment(), method="monolithic")
    assert "found by   HiGHS\nproved by  HiGHS" in str(solver.report)


def test_the_users_own_pricer_is_named():
    assert report_of(plants(), pricing_solver="highs").pricers == ["highs"] * 3


def test_prices_show_their_contents():
    prices = report_of(plants()).prices
    assert repr(prices) == str(prices) == "shared  3"
    assert Page(prices._repr_html_()).text == "constraintpriceshared3"


def test_time_lost_to_compiling_is_blamed_on_nothing_else():
    result = Result(Status.TIME_LIMIT, "branch_and_price", notes=[COMPILING])
    result.timings = {"total": 10.0, "detection": 9.9}
    (advice,) = at_a_limit(result, None)
    assert "again" in advice and "detect" not in advice


def test_a_solve_at_its_limit_says_where_the_time_went_and_what_to_try():
    assert "a higher time_limit" in report_of(assignment(), time_limit=0).notes[-1]
    split = detect(assignment())
    result = Result(Status.TIME_LIMIT, "branch_and_price", np.zeros(1), 100.0, 99.0, rounds=3)
    result.timings = {"total": 10.0, "pricing": 8.0, "master": 1.0, "compile": 0.01}
    result.block_seconds, result.pricers = np.array([0, 0, 8.0, 0]), ["a", "a", "slow", "a"]
    where, what = at_a_limit(result, split)
    assert where.endswith("80% pricing; 10% the master LP; 10% branching and heuristics.")
    assert "above 1.00%" in what and f"{split.blocks[2].name}, now priced by slow" in what

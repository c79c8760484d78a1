"""One self-contained HTML page about a solve."""

from __future__ import annotations

import base64

from pyomo_dw.report import plots
from pyomo_dw.report.markup import bar_table, element
from pyomo_dw.report.view import Solve
from pyomo_dw.structure.decomposition import Decomposition

_BLOCKS_SHOWN, _PRICES_SHOWN = 50, 200

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; }
img { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
td, th { padding: .1rem 1.2rem .1rem 0; text-align: left; }
td:first-child, th:first-child { color: #555; min-width: 6rem; }
.bars { width: 100%; font-size: 14px; }
.bars tr > :nth-child(2) { text-align: right; white-space: nowrap; }
.bars tr > :nth-child(3) { width: 50%; }
.bar { height: .7rem; background: #4477aa; }
</style>"""


def page(report: Solve, title: str) -> str:
    parts = [_HEAD, element("title", title), "</head><body>", element("h1", title)]
    parts.append(report._repr_html_())
    if plots.has_progress(report):
        parts += ["<h2>Progress</h2>", _image(plots.progress(report), "Bound and incumbent")]
    if (split := report.decomposition) is not None:
        parts += [
            "<h2>Structure</h2>",
            split._repr_html_(),
            _image(plots.matrix(split), "The matrix before and after reordering"),
            _image(plots.block_graph(split), "Blocks and what links them"),
            *_block_times(report, split),
            *_prices(report),
        ]
    return "\n".join([*parts, "</body></html>\n"])


def _image(picture: plots.Picture, description: str) -> str:
    data = base64.b64encode(picture._repr_png_()).decode()
    return f'<p><img alt="{description}" src="data:image/png;base64,{data}"></p>'


def _block_times(report: Solve, split: Decomposition) -> list[str]:
    if not report.block_seconds:
        return []
    names = [block.name for block in split.blocks]
    if report.pricers:
        names = [f"{name} ({pricer})" for name, pricer in zip(names, report.pricers, strict=True)]
    times = list(zip(names, report.block_seconds, strict=True))
    return [
        "<h2>Pricing time per block</h2>",
        "<p>Blocks that are priced together share their time equally.</p>",
        *_largest(times, _BLOCKS_SHOWN, ("block (pricer)", "seconds"), ".3f"),
    ]


def _prices(report: Solve) -> list[str]:
    if not report.prices:
        return []
    prices = [(row.name, price) for row, price in report.prices.items()]
    return [
        "<h2>Prices of the linking constraints</h2>",
        "<p>The change in the root bound per unit added to the right-hand side.</p>",
        *_largest(prices, _PRICES_SHOWN, ("constraint", "price"), ".6g"),
    ]


def _largest(
    entries: list[tuple[str, float]], most: int, header: tuple[str, str], form: str
) -> list[str]:
    if len(entries) <= most:
        return [bar_table(header, entries, form)]
    shown = sorted(entries, key=lambda entry: -abs(entry[1]))[:most]
    remark = f"The {most} largest of {len(entries):,}; the JSON summary has them all."
    return [element("p", remark), bar_table(header, shown, form)]

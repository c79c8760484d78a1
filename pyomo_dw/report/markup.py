"""Small pieces of HTML. All text passes through here, so no name can become markup."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape


def element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def row(cells: Iterable[str], tag: str = "td", extra: str = "") -> str:
    """A table row of plain text, followed by the markup `extra`."""
    return f"<tr>{''.join(element(tag, cell) for cell in cells)}{extra}</tr>"


def bar_table(header: Sequence[str], entries: Sequence[tuple[str, float]], form: str) -> str:
    """Names with their values, and a bar for the size of each."""
    largest = max(abs(value) for _, value in entries) or 1.0
    rows = [row([*header, ""], "th")]
    for name, value in entries:
        bar = f'<td><div class="bar" style="width:{100 * abs(value) / largest:.1f}%"></div></td>'
        rows.append(row([name, format(value, form)], extra=bar))
    return f'<table class="bars">{"".join(rows)}</table>'

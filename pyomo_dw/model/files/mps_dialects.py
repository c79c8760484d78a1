"""Other writers' MPS files, respelled for HiGHS. Every line keeps its number."""

from __future__ import annotations

import re

_WITH_VALUE = ("UP", "LO", "FX", "LI", "UI", "SC", "SI")  # bound types


def commented_maximum(text: str) -> bool:
    """PuLP states the sense only in a comment above the rows."""
    head = re.split(r"\nROWS\s", text[:10_000], maxsplit=1, flags=re.IGNORECASE)[0]
    return bool(re.search(r"(?im)^\*[ \t]*(obj)?sense[ \t]*[:=]?[ \t]*max(imi[sz]e)?[ \t]*$", head))


def is_from_glpk(text: str) -> bool:
    return bool(re.match(r"\* Problem:.*\n\* Class:(?s:.{0,200})\* Format: +\w+ MPS", text))


def without_dollar_comments(keyword: str, body: str, names: set[str]) -> str:
    """A word that starts with `$` begins a comment, unless it is a name.

    `names` has the names with a `$` of earlier sections, and gains those that this one declares.
    """
    declaring = {"ROWS": 1, "COLUMNS": 0, "RHS": 0, "RANGES": 0, "BOUNDS": 1}.get(keyword)

    def cut(line: str) -> str:
        for place, word in enumerate(re.finditer(r"\S+", line)):
            if word[0].startswith("$") and word[0] not in names:
                if place != declaring or word[0] == "$" or word.start() == 0:
                    return line[: word.start()]
                names.add(word[0])
        return line

    return "\n".join(cut(line) if "$" in line else line for line in body.split("\n"))


def first_vector(keyword: str, body: str, rows: set[str]) -> tuple[str, list[str]]:
    """An RHS, RANGES or BOUNDS section with only its first vector, and the names of them all."""
    lines, names = body.split("\n"), dict[str, None]()
    for k, words in enumerate(map(str.split, lines)):
        if keyword == "BOUNDS":
            name = words[1] if _is_named_bound(words) and lines[k][4:14] != " " * 10 else None
        else:
            name = words[0] if len(words) in (3, 5) and words[1] in rows else None
            if keyword == "RANGES" and len(words) in (2, 4) and words[0] in rows:
                lines[k] = " ".join(["", "RANGE", *words])  # HiGHS needs a name only here
        if name is not None:
            names[name] = None
            if name != next(iter(names)):
                lines[k] = ""
    return "\n".join(lines), list(names)


def _is_named_bound(words: list[str]) -> bool:
    """Tells `UP set x 4` and `BV set x` from `UP x 4` and `BV x 1`."""
    if len(words) != 3:
        return len(words) == 4
    return words[0].upper() not in _WITH_VALUE and not re.fullmatch(r"[01](\.0*)?", words[2])

"""Other writers' LP files, respelled for HiGHS. Every line keeps its number."""

from __future__ import annotations

import re

_NUMBER = r"[-+]?[ \t]*(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?)"
_KEYWORD = (
    r"(?:st|s\.t\.|st\.|max|min|bounds?|gen(?:erals?)?|integers?|bin(?:ary|aries)?|sos|end"
    r"|semi(?:s|-continuous)?)"
)
# A quadratic term's bracket follows a space or a sign, and an index follows its name.
_INDEX = re.compile(r"\[(?<=[^\s:+\-<>=]\[)(?:[^\s\[\]]|\[[^\s\[\]]*\])*\]")
# HiGHS takes characters from Unicode's private area for letters.
_MASK = {ord(sign): 0xE000 + ord(sign) for sign in "[]+-*^/:<>="}
UNMASK = {code: sign for sign, code in _MASK.items()}
_RANGE = re.compile(
    rf":\s*({_NUMBER})[ \t]*=?([<>])=?(?![ \t]*{_NUMBER}[ \t]*\n)(?=[^<>=:]+=?\2)", re.IGNORECASE
)


def without_comments(text: str) -> str:
    if "\\*" in text:  # Mosek's and GLPK's form may go over several lines
        text = re.sub(r"(?m)^\\\*(?![^\n]*\*\\)[^\\]*\*\\", lambda m: "\n" * m[0].count("\n"), text)
    return re.sub(r"\\.*", "", text)


def commented_constant(text: str) -> float:
    """GLPK writes the objective's constant as a comment."""
    match = re.search(r"\\\* constant term = (-?\d+\.?\d*(?:e[-+]?\d+)?) \*\\", text)
    return float(match[1]) if match else 0.0


def mask_indices(text: str) -> str:
    """Gurobi's names such as `x[0,-1]`, which HiGHS would take apart."""
    return _INDEX.sub(lambda match: match[0].translate(_MASK), text) if "[" in text else text


def take_ranges(text: str) -> tuple[str, dict[str, tuple[str, float]]]:
    """Cut the first side off each `name: 1 <= x + y <= 4`; return it with its sign, by name."""
    sides = {}

    def cut(match: re.Match[str]) -> str:
        line = text[text.rfind("\n", 0, match.start()) + 1 : match.start()].split()
        if not line:
            return match[0]
        sides[line[-1].translate(UNMASK)] = match[2], float("".join(match[1].split()))
        return ":" + "\n" * match[0].count("\n")

    return _RANGE.sub(cut, text), sides


def shield_keywords(bounds: str) -> str:
    """HiGHS takes a variable `st` or `max` for a keyword if it starts a line, so move it up."""
    pattern = rf"\n([ \t]*{_KEYWORD}[ \t]*(?:[<>=]|[ \t]free\b).*)"
    return re.sub(pattern, r" \1\n", bounds, flags=re.IGNORECASE)


def binaries(text: str) -> set[str]:
    """The names in the sections `Binaries`."""
    parts = re.split(rf"\n[ \t]*({_KEYWORD})(?=\s)(?![ \t]*[-+:<>=])", text, flags=re.IGNORECASE)
    sections = zip(parts[1::2], parts[2::2], strict=True)
    listed = " ".join(body for keyword, body in sections if keyword.lower().startswith("bin"))
    return set(listed.translate(UNMASK).split())

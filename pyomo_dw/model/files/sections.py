"""Prepare the text of an LP or MPS file for HiGHS's reader.

What that reader would drop or misread is taken out, rewritten or refused here. Every line keeps
its number, so that HiGHS's messages still point into the user's file.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from pyomo_dw.errors import InputError
from pyomo_dw.model.files import lp_dialects, mps_dialects
from pyomo_dw.model.files.text import line_number

# Patterns for whole lines start at the line end before them, which is far faster than `^`.
_LP_SECTION = re.compile(
    r"\n[ \t]*+(?=[a-z])(sos|bounds?|gen(?:erals?)?|integers?|bin(?:ary|aries)?|end"
    r"|semi(?:s|-continuous)?|(?P<refused>lazy constraints|user cuts|general constraints"
    r"|pwl(?:obj)?|m\w+ multi-objectives))[ \t]*(?=\n)",
    re.IGNORECASE,
)
_LP_SET = re.compile(r"(?:([^\s:]+)\s*:\s*)?S([12])\s*::", re.IGNORECASE)
_MPS_SECTION = re.compile(
    r"\n(ROWS|COLUMNS|RHS|RANGES|BOUNDS|SOS|ENDATA|OBJSENSE?|OBJNAME|(?P<refused>QUADOBJ"
    r"|QMATRIX|QSECTION|QCMATRIX|CSECTION|INDICATORS|LAZYCONS|USERCUTS|GENCONS|PWLOBJ|SETS))(?=\s)",
    re.IGNORECASE,
)
# HiGHS takes an MPS line that starts with one of these for a header, even in a column's data. It
# gets such names with a control character for an initial, which keeps fixed fields in place.
_KEYWORDS = ("name", "objsense", "qsection", "qcmatrix", "csection")
_MASK = str.maketrans("NnOoQqCc", "\1\2\3\4\5\6\7\10")
_UNMASK = {code: letter for letter, code in _MASK.items()} | lp_dialects.UNMASK


@dataclass
class FileSet:
    """A special ordered set, as the file gives it."""

    name: str
    level: int
    weights: dict[str, float] = field(default_factory=dict)


@dataclass
class Prepared:
    text: str
    sets: list[FileSet] = field(default_factory=list)
    free_rows: set[str] = field(default_factory=set)  # passed to HiGHS as inequalities
    maximise: bool = False  # as an OBJSENSE section or a comment says
    constant: float = 0.0  # of the objective, from a comment
    rhs_is_constant: bool = False  # else the objective's RHS is minus its constant
    ranges: dict[str, tuple[str, float]] = field(default_factory=dict)  # first sides, by row
    bounded: set[str] | None = None  # the words of an MPS file's BOUNDS section
    warnings: list[str] = field(default_factory=list)


@dataclass
class _Section:
    keyword: str
    header: str
    body: str
    where: str  # for messages

    def blank(self) -> None:
        self.header, self.body = "\n", "\n" * self.body.count("\n")


def prepare_lp(path: Path, text: str) -> Prepared:
    prepared = Prepared("", constant=lp_dialects.commented_constant(text))
    text = lp_dialects.mask_indices(lp_dialects.without_comments(text))
    sections = _split(path, text, _LP_SECTION, "End")
    sections[0].body, prepared.ranges = lp_dialects.take_ranges(sections[0].body)
    for section in sections:
        if section.keyword == "SOS":
            prepared.sets += _lp_sets(section)
            section.blank()
        elif section.keyword.startswith("BOUND"):
            section.body = lp_dialects.shield_keywords(section.body)
    prepared.text = _join(sections)
    return prepared


def prepare_mps(path: Path, text: str) -> Prepared:
    prepared = Prepared("", maximise=mps_dialects.commented_maximum(text))
    prepared.rhs_is_constant = mps_dialects.is_from_glpk(text)
    text = re.sub(r"\n(\*|\$(?!\S)).*", "\n", "\n" + text)[1:]
    sections = _split(path, text, _MPS_SECTION, "ENDATA")
    dollar_names: set[str] = set()
    for section in (section for section in sections if "$" in section.body):
        section.body = mps_dialects.without_dollar_comments(
            section.keyword, section.body, dollar_names
        )
    _keep_first_vectors(sections, prepared)
    objective = next((s.body.strip() for s in sections if s.keyword == "OBJNAME"), None)
    for section in sections:
        if section.keyword == "ROWS":
            prepared.free_rows |= _keep_free_rows(section, objective)
        elif section.keyword == "SOS":
            prepared.sets += _mps_sets(section)
        elif section.keyword.startswith("OBJSENS"):
            prepared.maximise = _is_maximum(section)
        if section.keyword in ("SOS", "OBJSENSE", "OBJSENS", "OBJNAME"):
            section.blank()
        elif section.keyword:
            section.body = _masked(section.body)
    prepared.text = _join(sections)
    return prepared


def _keep_first_vectors(sections: list[_Section], prepared: Prepared) -> None:
    """HiGHS would merge the alternative right-hand sides, ranges or bounds that a file has."""
    lines = "".join(s.body for s in sections if s.keyword == "ROWS").split("\n")
    declared = [words for words in map(str.split, lines) if words]
    if any(len(words) != 2 for words in declared):
        return  # names with spaces, so that words are not fields
    rows, prepared.bounded = {name for _, name in declared}, set()
    for section in sections:
        if section.keyword in ("RHS", "RANGES", "BOUNDS"):
            section.body, names = mps_dialects.first_vector(section.keyword, section.body, rows)
            if len(names) > 1:
                prepared.warnings.append(
                    f"{section.where} has {len(names)} vectors. Only the first, '{names[0]}', is "
                    f"read, and not '{names[1]}'; some solvers would merge them."
                )
        if section.keyword == "BOUNDS":
            prepared.bounded.update(section.body.split())


def _masked(text: str) -> str:
    lower = text.lower()
    for word in _KEYWORDS:
        if word in lower:
            pattern = re.compile(rf"(?<!\S){word}(?!\S)", re.IGNORECASE)
            text = pattern.sub(lambda match: match[0][0].translate(_MASK) + match[0][1:], text)
    return text


def unmasked(text: str) -> str:
    """A name or a message from HiGHS, with the names as the file has them."""
    return text if text.isprintable() else text.translate(_UNMASK)


def _split(path: Path, text: str, pattern: re.Pattern[str], last_word: str) -> list[_Section]:
    """The sections of a text without comments; the first holds what precedes any keyword."""
    _check_complete(path, text, last_word)
    text = f"\n{text}\n"
    matches = list(pattern.finditer(text))
    starts = [match.start() for match in matches] + [len(text)]
    sections = [_Section("", "", text[: starts[0]], "")]
    line = sections[0].body.count("\n") + 1
    for match, end in zip(matches, starts[1:], strict=True):
        where = f"'{path}', section {match[1]} at line {line}"
        if match["refused"]:
            kind = "Quadratic terms" if match[1][0] in "Qq" else "Such sections"
            raise InputError(f"{where}: {kind} are not supported. Write this model in Pyomo.")
        sections.append(_Section(match[1].upper(), match[0], text[match.end() : end], where))
        line += text.count("\n", match.start(), end)
    return sections


def _join(sections: list[_Section]) -> str:
    return "".join(section.header + section.body for section in sections)[1:]


def _check_complete(path: Path, text: str, last_word: str) -> None:
    words = text.rsplit(None, 1)
    if not words:
        raise InputError(f"'{path}' is empty.")
    if words[-1].upper() != last_word.upper():
        raise InputError(
            f"'{path}' does not finish with '{last_word}': it is truncated, or in another format."
        )
    if not text.isascii() and (match := re.search("[\udc80-\udcff]", text)):
        raise InputError(
            f"'{path}', line {line_number(text, match.start())}: a name is in an unknown "
            "encoding. Save the file as UTF-8."
        )


def _is_maximum(section: _Section) -> bool:
    sense = re.sub(r"(?i)\nNAME\b.*", "", section.body).strip()  # PuLP puts the sense first
    if not re.fullmatch("(max|min)(imi[sz]e)?", sense, re.IGNORECASE):
        raise InputError(f"{section.where}: expected MAX or MIN, not '{sense[:40]}'.")
    return sense[:3].upper() == "MAX"


def _keep_free_rows(section: _Section, objective: str | None) -> set[str]:
    """Retype each N row but the objective, since HiGHS would delete it; return their names."""
    pattern = re.compile(r"(\n[ \t]*)N([ \t]+(.*\S))", re.IGNORECASE)
    names = [match[3] for match in pattern.finditer(section.body)]
    if objective is not None and objective not in names:
        raise InputError(f"{section.where}: the objective '{objective}' is not a row of type N.")
    free = set(names) - {objective or next(iter(names), "")}
    section.body = pattern.sub(lambda m: f"{m[1]}L{m[2]}" if m[3] in free else m[0], section.body)
    return free


def _lp_sets(section: _Section) -> list[FileSet]:
    before, *parts = _LP_SET.split(re.sub(r"\s*:\s*", ":", section.body))
    if before.strip():
        raise InputError(f"{section.where}: expected 'name: S1::' or 'name: S2::'.")
    sets = []
    for name, level, members in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        sets.append(FileSet(unmasked(name or "SOS"), int(level)))
        for member in members.split():
            _add_member(section, sets, member.split(":"))
    return sets


def _mps_sets(section: _Section) -> list[FileSet]:
    sets: list[FileSet] = []
    for line in filter(str.strip, section.body.split("\n")):
        words = line.replace(":", " ").split() or [line]
        # `S1 2` is a member that happens to be called S1.
        if words[0].upper() in ("S1", "S2") and not (len(words) == 2 and _is_number(words[1])):
            names = [word for word in words[1:3] if word.upper() != "SOS"]
            sets.append(FileSet(names[0] if names else "SOS", int(words[0][1])))
        else:
            named = len(words) == 3 and sets and words[0] == sets[-1].name
            _add_member(section, sets, words[1:] if named else words)
    return sets


def _add_member(section: _Section, sets: list[FileSet], words: list[str]) -> None:
    if (
        not sets
        or len(words) != 2
        or not _is_number(words[1])
        or unmasked(words[0]) in sets[-1].weights
    ):
        raise InputError(
            f"{section.where}: expected a new variable of an S1 or S2 set and its weight, "
            f"not '{' '.join(words)}'."
        )
    sets[-1].weights[unmasked(words[0])] = float(words[1])


def _is_number(word: str) -> bool:
    try:
        return math.isfinite(float(word))
    except ValueError:
        return False

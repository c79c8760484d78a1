"""The arguments of `pyomo dw`. Every `pyomo` command imports this, so the work is elsewhere."""

from __future__ import annotations

import argparse
import difflib
import io
import os
import sys
from typing import NoReturn

from pyomo.scripting.pyomo_parser import add_subparser

from pyomo_dw.errors import InputError
from pyomo_dw.plugins.options import OPTIONS
from pyomo_dw.plugins.solver import DESCRIPTION

_MISTAKE, _INTERRUPTED = 2, 130  # exit statuses

# Per action, the files it can write.
OUTPUTS = {
    "detect": {
        "write": "Save the split as a .dec file.",
        "plot": "Draw the matrix before and after reordering, as PNG, SVG or PDF.",
        "graph": "Draw the blocks and what links them.",
    },
    "solve": {
        "solution": "Save the value of each variable, as CSV, or as JSON if FILE ends in .json.",
        "summary": "Save the outcome, prices, timings and history as JSON.",
        "report": "Write one self-contained HTML page with pictures.",
        "plot": "Draw bound and incumbent over time, as PNG, SVG or PDF.",
    },
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_MISTAKE, f"{self.prog}: error: {message}. See '{self.prog} --help'.\n")


def _add_action(actions: argparse._SubParsersAction, name: str, purpose: str) -> _Parser:
    parser = actions.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    parser.add_argument("model", metavar="MODEL", help="A Pyomo script, or an LP or MPS file.")
    parser.add_argument(
        "data", metavar="DATA", nargs="*", default=[], help="Data for an abstract model."
    )
    parser.add_argument(
        "--model-name",
        metavar="NAME",
        help="Which model of a script to take, or the call that builds it: 'build(size=60)'.",
    )
    outputs = parser.add_argument_group("files to write")
    for output, description in OUTPUTS[name].items():
        outputs.add_argument(f"--{output}", metavar="FILE", help=description)
    parser.set_defaults(parser=parser)
    return parser


def _add_options(parser: _Parser, names: list[str]) -> None:
    group = parser.add_argument_group("solver options")
    for name in names:
        option, flag = OPTIONS[name], "--" + name.replace("_", "-")
        text = option.description + (f" Default: {option.default}." if option.default else "")
        text = text.replace("%", "%%")
        if option.metavar is None:
            group.add_argument(flag, action="store_true", help=text)
        else:
            group.add_argument(flag, metavar=option.metavar, help=text)


def _register() -> None:
    parser = add_subparser("dw", func=_main, help=DESCRIPTION, description=DESCRIPTION)
    actions = parser.add_subparsers(
        dest="action", required=True, metavar="ACTION", parser_class=_Parser
    )
    detect = _add_action(actions, "detect", "Find a model's blocks and explain the choice.")
    _add_options(detect, ["decomposition", "gdp"])
    solve = _add_action(actions, "solve", "Solve a model, and print objective, bound and gap.")
    solve.add_argument("-q", "--quiet", action="store_true", help="Print only the outcome.")
    _add_options(solve, list(OPTIONS))


def _main(arguments: argparse.Namespace, unparsed: list[str]) -> int:
    parser = arguments.parser
    for word in unparsed:
        if word.startswith("-"):
            flag = word.partition("=")[0]
            nearest = difflib.get_close_matches(flag, parser._option_string_actions, 1, 0.0)[0]
            parser.error(f"unknown option {flag}; the nearest known one is {nearest}")
    arguments.data = [*arguments.data, *unparsed]  # data files given after an option
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may lie outside its encoding
    try:
        from pyomo_dw.plugins import actions

        status = actions.run(arguments, OUTPUTS[arguments.action])
        sys.stdout.flush()
        return status
    except InputError as error:
        print(f"{parser.prog}: error: {error}", file=sys.stderr)
        return _MISTAKE
    except KeyboardInterrupt:
        print(f"{parser.prog}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # the reader, `head` say, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


_register()

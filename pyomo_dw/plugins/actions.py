"""What `pyomo dw detect` and `pyomo dw solve` do."""

from __future__ import annotations

import csv
import io
import json
import os
import re
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo.core import Var

from pyomo_dw.clock import Clock
from pyomo_dw.driver import pricer_names
from pyomo_dw.errors import InputError
from pyomo_dw.model.compile import compile_model
from pyomo_dw.model.files.cells import as_text
from pyomo_dw.model.files.saving import save_text
from pyomo_dw.plugins.options import OPTIONS, Config
from pyomo_dw.plugins.scripts import importable, load_model
from pyomo_dw.plugins.solver import DantzigWolfe
from pyomo_dw.report.summary import Report, by_pricer
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.decomposition import split_of
from pyomo_dw.structure.detection import decompose

_PICTURES = (".png", ".svg", ".pdf")
# Names that promise a format which is not written, so that the file would not open.
_OTHER_FORMATS = re.compile(r"\.(xls[xmb]?|ods|numbers|docx?|pdf|parquet|pkl|npz|zip|gz|xml|ya?ml)")
_FORMATS = {"solution": ".csv or .json", "summary": ".json", "report": ".html", "write": ".dec"}


def run(arguments: Namespace, outputs: Iterable[str]) -> int:
    """Check all that can be checked before the work starts. Returns the exit status."""
    with importable(Path.cwd(), Path(arguments.model).resolve().parent):
        given = {name: getattr(arguments, name, None) for name in OPTIONS}
        config = Config().overridden({k: v for k, v in given.items() if v is not None})
        files = {
            name: getattr(arguments, name) for name in [*outputs, "state_file"] if name in arguments
        }
        inputs = [arguments.model, *arguments.data, config.decomposition]
        _check_outputs({k: v for k, v in files.items() if v is not None}, filter(None, inputs))
        model = load_model(Path(arguments.model), arguments.data, arguments.model_name)
        return (_solve if arguments.action == "solve" else _detect)(model, config, arguments)


def _detect(model: Any, config: Config, arguments: Namespace) -> int:
    compiled = compile_model(model, gdp=config.gdp, nonlinear=True)
    split = decompose(compiled, given=config.decomposition)
    print(split)
    if (arrays := split_of(split)) is not None and not compiled.nonlinear:
        pricers = pricer_names(compiled.problem, arrays, Settings())
        print("Pricers:", *by_pricer(pricers, split), sep="\n  ")
    if arguments.plot or arguments.graph:
        from pyomo_dw.report import plots

        for path, draw in (arguments.plot, plots.matrix), (arguments.graph, plots.block_graph):
            if path:
                with _writing(path):
                    draw(split).savefig(path)
    if arguments.write:
        with _writing(arguments.write):
            split.write(arguments.write)
    return 0


def _solve(model: Any, config: Config, arguments: Namespace) -> int:
    config.tee = not arguments.quiet
    report, loader = DantzigWolfe()._run(model, config, Clock(config.time_limit), duals=False)
    if arguments.solution and report.objective is not None:
        values = {variable.name: value for variable, value in _fixed(model) + loader.values()}
        with _writing(arguments.solution) as path:
            save_text(path, _solution_text(values, path))
    _write_outcome(report, arguments)
    if arguments.quiet:
        print(report)
    if arguments.solution and report.objective is None:
        print(f"There is no solution, so {arguments.solution} was not written.")
    if report.status == "interrupted":
        raise KeyboardInterrupt
    answered = report.objective is not None or report.status in ("infeasible", "unbounded")
    return 0 if answered and report.status != "error" else 1


def _write_outcome(report: Report, arguments: Namespace) -> None:
    if arguments.summary:
        with _writing(arguments.summary) as path:
            save_text(path, json.dumps(report.as_dict(), indent=1) + "\n")
    if arguments.report:
        with _writing(arguments.report) as path:
            report.write_html(path, Path(arguments.model).name)
    if arguments.plot:
        from pyomo_dw.report import plots

        with _writing(arguments.plot) as path:
            plots.progress(report).savefig(path)


def _fixed(model: Any) -> list[tuple[Any, Any]]:
    """Fixed variables are part of a solution, though the solver never sees them."""
    return [(v, v.value) for v in model.component_data_objects(Var, active=True) if v.fixed]


def _solution_text(values: dict[str, Any], path: Path) -> str:
    if path.suffix.lower() == ".json":
        document = {"format": "pyomo-dw solution", "version": 1, "variables": values}
        return json.dumps(document, indent=1, default=float) + "\n"
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(["variable", "value"])
    writer.writerows((as_text(name), float(x)) for name, x in values.items() if x is not None)
    return text.getvalue()


def _check_outputs(outputs: dict[str, str], inputs: Iterable[str]) -> None:
    taken = {_identity(Path(name)): "an input file" for name in inputs}
    for option, name in outputs.items():
        path, flag = Path(name), "--" + option.replace("_", "-")
        if (identity := _identity(path)) in taken:
            raise InputError(f"{flag} {name} would overwrite {taken[identity]}. Rename it.")
        taken[identity] = f"the file of {flag}"
        if os.path.isdir(path):
            raise InputError(f"{flag} needs the name of a file, and '{name}' is a folder.")
        if not os.path.isdir(path.parent):
            raise InputError(f"Cannot write {name}: there is no folder {path.parent}.")
        if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
            raise InputError(f"Cannot write {name}: permission denied.")
        if option in ("plot", "graph") and path.suffix.lower() not in _PICTURES:
            raise InputError(f"{flag} needs a name that ends in {', '.join(_PICTURES)}: {name}.")
        if option in _FORMATS and _OTHER_FORMATS.fullmatch(path.suffix.lower()):
            raise InputError(
                f"{flag} does not write {path.suffix} files. End the name in {_FORMATS[option]}."
            )
        if option in ("plot", "graph", "report"):
            import pyomo_dw.report.plots  # noqa: F401  (says so now if Matplotlib is missing)


def _identity(path: Path) -> object:
    """The same for every name of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


@contextmanager
def _writing(name: str) -> Iterator[Path]:
    try:
        yield Path(name)
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror}.") from None

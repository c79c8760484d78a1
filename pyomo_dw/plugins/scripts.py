"""Get a model from a file named on the command line, by the conventions of `pyomo solve`."""

from __future__ import annotations

import ast
import inspect
import logging
import re
import runpy
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core import Model
from pyomo.core.kernel.block import IBlock
from pyomo.dataportal import DataPortal

from pyomo_dw.errors import InputError
from pyomo_dw.model.components import check_model
from pyomo_dw.model.files.reader import read_model

_DATA_SUFFIXES = (".dat", ".json", ".yaml", ".yml")
_RUN_NAME = "pyomo_dw_script"
_MODEL_CLASSES = {"ConcreteModel", "AbstractModel"}
_BUILDER = re.compile(r"(build|create|make|get|generate)(_\w*(model|instance))?|\w*model", re.I)


def load_model(path: Path, data: Sequence[str], name: str | None) -> Any:
    """The model of a Pyomo script and its data files, or of an LP or MPS file."""
    if path.suffix.lower() != ".py":
        if data:
            raise InputError(f"Only a Pyomo script takes data; {path} cannot use {data[0]}.")
        return read_model(path)
    for file in path, *map(Path, data):
        if not file.is_file():
            raise InputError(f"There is no file {file}.")
    with _blaming(path, f"Cannot run {path}"):
        script = runpy.run_path(str(path), run_name=_RUN_NAME)
        model = _the_model(script, path, name)
    instance = model
    if isinstance(model, Model) and not model.is_constructed():
        instance = _instance(model, script, path, data)
    elif data:
        raise InputError(f"The model in {path} is concrete, so it cannot use the data {data[0]}.")
    if modify := script.get("pyomo_modify_instance"):
        with _blaming(path, f"Cannot run {path}"):
            modify(options=Bunch(), model=model, instance=instance)
    check_model(instance)
    return instance


def _the_model(script: dict[str, Any], path: Path, name: str | None) -> Any:
    models = {
        key: value
        for key, value in script.items()
        if isinstance(value, Model | IBlock)
        and (value.parent if isinstance(value, IBlock) else value.parent_block()) is None
    }
    if name is not None:
        if name not in models and callable(script.get(name.partition("(")[0].strip())):
            return _built(script, path, name)
        if name not in models:
            raise InputError(f"{path} has no model '{name}'; it has {', '.join(models) or 'none'}.")
        return models[name]
    if len(set(map(id, models.values()))) > 1:
        raise InputError(f"{path} has the models {', '.join(models)}: choose with --model-name.")
    if models:
        return next(iter(models.values()))
    if "pyomo_create_model" in script:
        return script["pyomo_create_model"](options=Bunch(), model_options=Bunch())
    builders = _builders(script)
    if not builders:
        raise InputError(
            f"{path} defines no Pyomo model. Assign one to a variable at the top level, "
            "or name the function that returns it with --model-name."
        )
    if len(builders) > 1:
        raise InputError(
            f"{path} has the functions {', '.join(builders)}: choose with --model-name."
        )
    return _built(script, path, builders[0])


def _builders(script: dict[str, Any]) -> list[str]:
    """The script's own functions that seem to make a model, found without running any."""
    own = {
        name: function
        for name, function in script.items()
        if inspect.isfunction(function) and function.__module__ == _RUN_NAME and name != "main"
    }
    named = [name for name in own if _BUILDER.fullmatch(name)]
    making = [name for name in own if _MODEL_CLASSES & set(own[name].__code__.co_names)]
    both = [name for name in making if name in named]
    likely = [both, making, named]
    ready = [[name for name in names if _takes(own[name], (), {})] for names in likely]
    return next(filter(None, ready + likely), [])


def _built(script: dict[str, Any], path: Path, call: str) -> Any:
    """The model that a function returns. `call` is its name, or such as `build(60, seed=1)`."""
    name = call.partition("(")[0].strip()
    try:
        node: Any = ast.parse(call.strip() if "(" in call else f"{name}()", mode="eval").body
        arguments = tuple(map(ast.literal_eval, node.args))
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in node.keywords}
    except (SyntaxError, ValueError, AttributeError):
        raise InputError(
            f"--model-name {call}: give plain values, as in {name}(60, 'a')."
        ) from None
    if not _takes(script[name], arguments, keywords):
        raise InputError(
            f"{path}: {name}{inspect.signature(script[name])} needs other arguments. "
            f"Give them with --model-name '{name}(...)'."
        )
    result = script[name](*arguments, **keywords)
    found = [
        x for x in (result if type(result) is tuple else [result]) if isinstance(x, Model | IBlock)
    ]
    if len(found) != 1:
        raise InputError(
            f"{path}: {name} must return one Pyomo model, not {type(result).__name__}."
        )
    return found[0]


def _takes(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def _instance(model: Any, script: dict[str, Any], path: Path, data: Sequence[str]) -> Any:
    with _blaming(path, f"Cannot run {path}"):
        create = script.get("pyomo_create_dataportal")
        portal = create(options=Bunch(), model=model) if create else DataPortal(model=model)
    for file in data:
        if Path(file).suffix not in _DATA_SUFFIXES:
            raise InputError(f"Data files end in {', '.join(_DATA_SUFFIXES)}; {file} does not.")
        with _blaming(path, f"Cannot read {file}"):
            portal.load(filename=file, model=model)
    source = f"from {', '.join(data)}" if data else "without a data file"
    with _blaming(path, f"Cannot build the model in {path} {source}"):
        instance = model.create_instance(portal)
    if not data and not create and not instance.nvariables():
        raise InputError(f"The model in {path} is abstract and has no variables: name its data.")
    return instance


@contextmanager
def _blaming(script: Path, failure: str) -> Iterator[None]:
    """Turn whatever the user's code or data raises into one message, with the script's line."""
    handlers = list(logging.getLogger("pyomo").handlers)

    def below_error(record: logging.LogRecord) -> bool:  # Pyomo logs an error, then raises it
        return record.levelno < logging.ERROR

    for handler in handlers:
        handler.addFilter(below_error)
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(script)]
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
        where = f" ({script.name}{lines[-1]})" if lines else ""
        raise InputError(f"{failure}: {cause}{where}") from None
    finally:
        for handler in handlers:
            handler.removeFilter(below_error)


@contextmanager
def importable(*folders: Path) -> Iterator[None]:
    """Let a script import its neighbours, as it could under `python script.py`."""
    before = list(sys.path)
    sys.path.extend(map(str, reversed(folders)))
    try:
        yield
    finally:
        sys.path[:] = before

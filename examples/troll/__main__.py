"""Plan production for an oil field. With no arguments: the synthetic 64-well field, to 0.5%."""

from __future__ import annotations

import argparse
import io
import math
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from examples.troll import check, files, pictures, plan, reproduce, screening, synthetic, workbook
from examples.troll.field import Field
from examples.troll.planner import GAP, NoPlan, Planner, curve_table
from examples.troll.rows import LARGEST
from pyomo_dw.errors import InputError
from pyomo_dw.search.settings import METHODS

_CURVE_SHARES = (0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1.0, 1.125, 1.25, 1.5)
_QUICK_CAP, _FULL_CAP = 20.0, 300.0  # seconds
_QUICK_MULTIPLE = 10.0
_SYNTHETIC = ("clusters", "resolution", "seed")


def _at_least(least: float, kind: type = float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not least <= kind(text) <= LARGEST:
            raise argparse.ArgumentTypeError(f"must be from {least:g} to {LARGEST:g}, not {text}")
        return kind(text)

    return number


def _add_field_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the field (the shipped one unless given)").add_argument
    add("--field", type=Path, metavar="TOML", help="your own field")
    add("--clusters", type=_at_least(1, int), metavar="N", help="a synthetic field of this size")
    add("--resolution", choices=synthetic.RESOLUTIONS, help="of a synthetic field's tables")
    add("--seed", type=int, metavar="N", help="of a synthetic field")
    add("--gas-capacity", type=_at_least(0), metavar="RATE", help="in thousand Sm3/day")
    add("--water-capacity", type=_at_least(0), metavar="RATE", help="in Sm3/day")


def _gap(text: str) -> float:
    return _at_least(0)(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _add_solve_options(parser: argparse.ArgumentParser) -> None:
    _add_field_options(parser)
    add = parser.add_argument_group("the solve").add_argument
    add("--shut-in", nargs="+", action="extend", default=[], metavar="WELL", help="out of service")
    add("--rel-gap", type=_gap, default=GAP, metavar="GAP", help="default %(default)s, or 0.5%%")
    add("--time-limit", type=_at_least(0), metavar="SECONDS", help="for each solve")
    add("--threads", type=_at_least(1, int), metavar="N", help="default: all cores")
    add("--method", choices=METHODS, default="branch_and_price", help="default %(default)s")
    add("--state-file", type=Path, metavar="FILE", help="resume from, and keep, the solver's state")
    add("--disjunctions", action="store_true", help="write the routing as disjunctions")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m examples.troll", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[Any], None]) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        sub.set_defaults(run=run)
        return sub

    sub = command("plan", _plan)
    _add_solve_options(sub)
    add = sub.add_argument
    add("--csv", type=Path, metavar="FOLDER", help="save the plan's tables here")
    add("--xlsx", type=Path, metavar="FILE", help="save the plan as a workbook")
    add("--picture", type=Path, metavar="FILE", help="draw the network with its routing")
    add("--check", action="store_true", help="recompute the plan with the nonlinear models")
    add("--today", type=Path, metavar="FILE", help="today's routing: the columns well and line")
    add("--change-cost", type=_at_least(0), metavar="OIL", help="Sm3/day that a change must gain")
    add("--max-changes", type=_at_least(0, int), metavar="N", help="from today's routing")
    add("--quiet", action="store_true", help="leave out the solver's log")

    sub = command("curve", _curve)
    _add_solve_options(sub)
    add = sub.add_argument
    add("--capacities", nargs="+", type=_at_least(0), metavar="RATE", help="in thousand Sm3/day")
    add("--csv", type=Path, metavar="FOLDER", help="save curve.csv here")
    add("--picture", type=Path, metavar="FILE", help="draw the curve")

    sub = command("template", _template)
    sub.add_argument("folder", type=Path, help="gets field.toml, wells.csv and pipes.csv")
    _add_field_options(sub)

    add = command("reproduce", _reproduce).add_argument
    add("--full", action="store_true", help="at the paper's size; otherwise a few minutes")
    add("--folder", type=Path, help="for results; default build/troll-quick or build/troll-full")
    add("--clusters", nargs="+", type=_at_least(1, int), default=reproduce.SIZES, metavar="N")
    add("--strategies", nargs="+", choices=reproduce.STRATEGIES, help="default: all installed")
    add(
        "--multiple",
        type=_at_least(0.01),
        metavar="X",
        help="the other strategies' time limit, in Dantzig-Wolfe's times; "
        f"default none if --full, else {_QUICK_MULTIPLE:g}",
    )
    add(
        "--cap",
        type=_at_least(0.01),
        metavar="SECONDS",
        help=f"on that limit; default {_QUICK_CAP:g}, or {_FULL_CAP:g} if --full has no --multiple",
    )
    add("--resolution", choices=synthetic.RESOLUTIONS, help="instead of the form's own")
    add("--seed", type=int, default=synthetic.SEED, metavar="N")
    add("--seeds", nargs="+", type=int, metavar="N", help="also compare all but global on these")
    add("--redo", action="store_true", help="repeat the chosen runs even if they are saved")
    add("--threads", type=_at_least(1, int), metavar="N", help="default 1")
    add("--verbose", action="store_true", help="show the solver's log")
    return parser


def _tell(notes: Sequence[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def _field(args: Any) -> tuple[Field, synthetic.Physics | None]:
    """The chosen field, with its physics if it was generated."""
    given = {key: getattr(args, key) for key in _SYNTHETIC if getattr(args, key) is not None}
    if args.field and given:
        raise InputError(f"--{next(iter(given))} is for a synthetic field. Drop it, or --field.")
    if given:
        field, physics = synthetic.generate(**given)
    else:
        field, physics = files.read_field(args.field or files.SHIPPED), None
    _tell(field.notes)
    capacities = {key: getattr(args, key) for key in ("gas_capacity", "water_capacity")}
    return replace(field, **{k: v for k, v in capacities.items() if v is not None}), physics


def _planner(args: Any, field: Field, **formulation: Any) -> Planner:
    if args.picture:
        pictures.require(args.picture)
    keys = ("method", "rel_gap", "time_limit", "threads", "state_file")
    options = {key: getattr(args, key) for key in keys}
    for warning in screening.warnings(field):
        print(f"warning: {warning}", file=sys.stderr)
    planner = Planner(field, options, disjunctions=args.disjunctions, **formulation)
    for well in args.shut_in:
        planner.shut_in(well)
    return planner


def _plan(args: Any) -> None:
    """Find the best routing and rates. This is the default command."""
    if args.today is None and (args.change_cost, args.max_changes) != (None, None):
        raise InputError("--change-cost and --max-changes need --today, the routing to start from.")
    field, physics = _field(args)
    if args.csv:
        args.csv.mkdir(parents=True, exist_ok=True)
    if args.xlsx:
        workbook.require(args.xlsx)
    if args.check and not args.field:
        physics = physics or synthetic.generate()[1]
    notes: list[str] = []
    today = files.read_routing(args.today, field, notes) if args.today else None
    _tell(notes)
    changes = {"change_cost": args.change_cost or 0.0, "max_changes": args.max_changes}
    planner = _planner(args, field, today=today, **changes)
    planner.options["tee"] = not args.quiet
    rerouting = planner.reroute() if today is not None else None
    best = rerouting.after if rerouting else planner.solve()
    tables = {"wells": plan.well_table, "lines": plan.line_table, "field": plan.field_table}
    saved = {name: table(best) for name, table in tables.items()}
    print("\n" * (not args.quiet) + plan.describe(best))
    if rerouting:
        print(f"\n{rerouting}")
        saved["changes"] = rerouting.changes()
    if args.check:
        reference = check.nonlinear(physics) if physics else check.interpolated(field)
        print(f"\n{check.check(best, reference)}")
    for name, table in saved.items() if args.csv else ():
        plan.save(table, args.csv / f"plan-{name}.csv")
    if args.xlsx:
        remarks = [["units", plan.UNITS_USED], *(["warning", text] for text in plan.warnings(best))]
        remarks += [["note", text] for text in (*field.notes, *notes)]
        workbook.write(args.xlsx, saved | {"notes": (("kind", "text"), remarks)})
    if args.picture:
        pictures.network(best, args.picture)


def _curve(args: Any) -> None:
    """Oil against gas capacity."""
    field, _ = _field(args)
    if args.csv:
        args.csv.mkdir(parents=True, exist_ok=True)
    capacities = args.capacities or [share * field.gas_capacity for share in _CURVE_SHARES]
    plans = []
    for point in _planner(args, field).capacity_curve(set(capacities)):
        plans.append(point)
        point.worth("gas")  # now, while the solver's state is that of this capacity
        print(f"capacity {point.capacity['gas']:,.0f}: {point.report.headline()}", file=sys.stderr)
        if point.report.status == "interrupted":
            break
    print(plan.layout(curve_table(plans), decimals=2))
    if args.csv:
        plan.save(curve_table(plans), args.csv / "curve.csv")
    if args.picture:
        pictures.capacity_curve(plans, field.gas_capacity, args.picture)


def _template(args: Any) -> None:
    """Write a field's files, as a start for your own."""
    for name in ("field.toml", "wells.csv", "pipes.csv"):
        if (args.folder / name).exists():
            raise InputError(f"{args.folder / name} already exists. Choose another folder.")
    print(f"Wrote {files.write_field(_field(args)[0], args.folder)} and its two tables.")


def _reproduce(args: Any) -> None:
    """Run the strategies of the paper's Table 3. An interrupted study resumes."""
    strategies = args.strategies or reproduce.installed()
    if not args.strategies and "scip" not in strategies:
        _tell(["SCIP is left out. To include it: pip install pyscipopt"])
    cap = (None if args.multiple else _FULL_CAP) if args.full else _QUICK_CAP
    study = reproduce.Study(
        args.folder or Path("build", "troll-full" if args.full else "troll-quick"),
        args.resolution or ("paper" if args.full else "default"),
        args.seed,
        args.threads,
        args.multiple or (math.inf if args.full else _QUICK_MULTIPLE),
        args.cap or cap,
        args.verbose,
        args.redo,
    )
    tables = [reproduce.table(study.run(args.clusters, strategies))]
    if args.seeds:
        tables.append(study.across(args.seeds, args.clusters, strategies))
    print("", "\n\n".join(tables), sep="\n")
    seeds = "seeds.md, " if args.seeds else ""
    print(f"Saved in {study.folder}: results.json, {seeds}table.md and progress.png.")


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help")):
        words.insert(0, "plan")
    args = _parser().parse_args(words)
    try:
        args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, `head` say, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, NoPlan, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):  # a well's name may be beyond the terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main())

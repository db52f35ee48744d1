"""The options that several commands share, and what they open."""

from __future__ import annotations

import sys
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

import ddsl_xp as dx
from ddsl_xp.backends import BACKENDS, to_host
from ddsl_xp.errors import Where, suggestion
from ddsl_xp.model.syntax import Line
from ddsl_xp.model.validation import SOLVER_SETTINGS
from ddsl_xp.reading.cells import Row, is_missing, number
from ddsl_xp.reading.columns import NamedColumns
from ddsl_xp.reading.files import Files
from ddsl_xp.reading.formats import read_table
from ddsl_xp.reading.grammar import parse
from ddsl_xp.results.exports import NAMED

MEASURE = "measure"
"""What `--accuracy` stands for when it has no number."""


def parse_values(model: dx.Model, pairs: Sequence[str], option: str, lists: bool = False) -> dict[str, Any]:
    """`name=expression` pairs, in the calibration's language. With `lists`, `1,2,3` needs no brackets."""
    values: dict[str, Any] = {}
    for i, pair in enumerate(pairs, 1):
        name, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"write `{pair}` as name=value", param_hint=option)
        if text.strip() in _labels(model) - model.recipe.entries.keys():
            values[name.strip()] = text.strip()
            continue
        line = Line(parse(f"concat({text})" if lists else text, Where(option, i)), Where(option, i))
        values[name.strip()] = to_host(model.host.calculator.array(line))
    return values


def _labels(model: dx.Model) -> set[str]:
    stages = model.structure.stages.values()
    return {x for stage in stages for v in stage.variables() for x in (*stage.branches, *v.labels)} - {""}


def parameter_sets(model: dx.Model, path: str) -> list[dict[str, Any]]:
    """A set for each row of a table. A column of text that names nothing only labels the rows."""
    table, known = NamedColumns(read_table(Files(""), path, None)), {*model.recipe.entries, *SOLVER_SETTINGS}

    def value(row: Row) -> Any:
        """A cell may be an expression too."""
        (text,), where = row.cells, Where(path, row.line)
        if not text or is_missing(text) or number(text) is not None:
            return table.numbers([row])[0]
        return to_host(model.host.calculator.array(Line(parse(text, where), where)))

    columns = {}
    for name in filter(None, table.names):
        cells = table.cells(name, Where(path, 1))
        if name in known:
            columns[name] = list(map(value, cells))
        elif any(number(row.cells[0]) is not None for row in cells):
            cause = f"the model has no parameter or setting `{name}`{suggestion(name, known)}"
            raise dx.ModelError(cause, Where(path, 1))
    if not columns:
        raise dx.ModelError("no column is headed by a parameter or a setting", Where(path, 1))
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def open_model(source: str, changes: Sequence[str]) -> dx.Model:
    model = dx.load(source)
    return model.with_parameters(**parse_values(model, changes, "--set"))


def _is_saved(source: str) -> bool:
    return zipfile.is_zipfile(source) or source.endswith(".ddsl")


def open_model_or_saved(source: str, changes: Sequence[str]) -> dx.Model:
    """A model, or that of a saved solution. Nothing is solved."""
    return open_solution(source, changes).model if _is_saved(source) else open_model(source, changes)


def open_solution(
    source: str, changes: Sequence[str], accuracy: Any = None, reports: bool = False, **options: Any
) -> dx.Solution:
    """With `--accuracy` its error bar is shown too: here as a remark, unless the command `reports` it itself."""
    shows_progress, target = sys.stderr.isatty(), None if accuracy == MEASURE else accuracy
    if not _is_saved(source):
        solution = dx.solve(open_model(source, changes), progress=shows_progress, accuracy=target, **options)
    elif changes or target is not None:
        raise click.UsageError(f"{'--set' if changes else '--accuracy with a number'} cannot change a saved solution")
    else:
        solution = dx.load_solution(source, **options)
    if accuracy == MEASURE:
        solution.accuracy(progress=shows_progress)
    if solution.measured_accuracy and not reports:
        click.echo(solution.measured_accuracy, err=True)
    return solution


def _accuracy(ctx: click.Context, parameter: click.Parameter, text: str | None) -> float | str | None:
    if text is None or text == MEASURE:
        return text
    return click.FloatRange(0, 1, min_open=True, max_open=True)(text, parameter, ctx)


def solve_options(command: Callable) -> Callable:
    for option in (
        click.option("--set", "changes", multiple=True, metavar="NAME=VALUE", help="Change a parameter or a setting."),
        click.option(
            "--accuracy",
            is_flag=False,
            flag_value=MEASURE,
            callback=_accuracy,
            metavar="[ERROR]",
            help="Choose grids and shock nodes for a relative error such as 1e-3. With no number, measure the error.",
        ),
        click.option("--dtype", type=click.Choice(["float64", "float32"]), help="float64 unless given."),
        click.option("--device", help="Such as cuda:0."),
        click.option("--backend", type=click.Choice(BACKENDS), default="numpy", show_default=True),
        click.argument("model"),
    ):
        command = option(command)
    return command


def out_option(text: str, formats: Sequence[str], required: bool = False) -> Callable:
    """It refuses, before any work is done, a suffix that names another format than these."""

    def writable(ctx: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
        if path and not path.parent.is_dir():
            raise click.BadParameter(f"there is no folder {path.parent}")
        if path and path.suffix.lower() in set(NAMED) - set(formats):
            raise click.BadParameter(f"this command cannot write {path.suffix}; use one of {', '.join(formats)}")
        return path

    kind = click.Path(dir_okay=False, path_type=Path)
    return click.option("--out", type=kind, required=required, callback=writable, help=text)


initial_option = click.option(
    "--initial", multiple=True, metavar="NAME=VALUE", help="A state at which households start."
)
period_option = click.option("-t", "--period", "t", type=int, help="Counted from 0, which is the default.")


def starting_population(solution: dx.Solution, initial: Sequence[str]) -> Any:
    if initial:
        return parse_values(solution.model, initial, "--initial")
    if solution.model.horizon is None:
        return dx.stationary(solution)
    names = solution.model.structure.stages[solution.model.stages[0]].prestates
    raise click.UsageError(f"say where the cohort starts: {' '.join(f'--initial {name}=VALUE' for name in names)}")

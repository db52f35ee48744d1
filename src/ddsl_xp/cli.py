"""The command line, `ddsl-xp`."""

from __future__ import annotations

import csv
import io
import sys
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

import ddsl_xp as dx
from ddsl_xp.backends import BACKENDS, to_host
from ddsl_xp.errors import Where
from ddsl_xp.extras import optional
from ddsl_xp.induction.plan import plan_for
from ddsl_xp.model.syntax import Line
from ddsl_xp.reading.files import Files
from ddsl_xp.reading.grammar import parse
from ddsl_xp.reading.loading import LIBRARY
from ddsl_xp.results.atomic import replacing
from ddsl_xp.results.labelled import policy_frame, write_csv

_PICTURES = ("policy", "choices", "distribution", "profile", "envelope", "stages")


class _Commands(click.Group):
    """Shows a user's mistake, and a warning, as one line with no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()

        def show(message: Any, *_: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", dx.ModelWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, LookupError, TypeError, OSError, ImportError, MemoryError, dx.BackendError) as error:
                raise click.ClickException(str(error.args[0] if isinstance(error, KeyError) else error)) from error


@click.group(cls=_Commands)
@click.version_option(package_name="ddsl-xp")
def main() -> None:
    """Solve dynamic programs written as YAML stages. MODEL is a bundled name, a folder or a model.yaml."""


def _values(model: dx.Model, pairs: Sequence[str], option: str, lists: bool = False) -> dict[str, Any]:
    """`name=expression` pairs, in the calibration's language. With `lists`, `1,2,3` needs no brackets."""
    values = {}
    for i, pair in enumerate(pairs, 1):
        name, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"write `{pair}` as name=value", param_hint=option)
        line = Line(parse(f"concat({text})" if lists else text, Where(option, i)), Where(option, i))
        values[name.strip()] = to_host(model.host.calculator.array(line))
    return values


def _model(source: str, changes: Sequence[str]) -> dx.Model:
    model = dx.load(source)
    return model.with_parameters(**_values(model, changes, "--set"))


def _solution(source: str, changes: Sequence[str], **options: Any) -> dx.Solution:
    if not (zipfile.is_zipfile(source) or source.endswith(".ddsl")):
        return dx.solve(_model(source, changes), progress=sys.stderr.isatty(), **options)
    if changes:
        raise click.UsageError("--set cannot change a saved solution")
    return dx.load_solution(source, **options)


def _solves(command: Callable) -> Callable:
    for option in (
        click.option("--set", "changes", multiple=True, metavar="NAME=VALUE", help="Change a parameter or a setting."),
        click.option("--dtype", type=click.Choice(["float64", "float32"]), help="float64 unless given."),
        click.option("--device", help="Such as cuda:0."),
        click.option("--backend", type=click.Choice(BACKENDS), default="numpy", show_default=True),
        click.argument("model"),
    ):
        command = option(command)
    return command


def _writable(ctx: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
    if path and not path.parent.is_dir():
        raise click.BadParameter(f"there is no folder {path.parent}")
    return path


def _out(text: str, required: bool = False) -> Callable:
    return click.option(
        "--out", type=click.Path(dir_okay=False, path_type=Path), required=required, callback=_writable, help=text
    )


_initial = click.option("--initial", multiple=True, metavar="NAME=VALUE", help="A state at which households start.")
_period = click.option("-t", "--period", "t", default=0, show_default=True)


@main.command()
@_solves
@_out("Save the solution here; a name that ends in .csv gets the policies of one period.")
@_period
def solve(model: str, changes: Sequence[str], out: Path | None, t: int, **options: Any) -> None:
    """Solve a model, and report the time, the convergence and the Euler errors."""
    solution = _solution(model, changes, **options)
    click.echo(solution.summary())
    if out:
        write_csv(policy_frame(solution, t), out) if out.suffix.lower() == ".csv" else solution.save(out)
        click.echo(f"Wrote {out}")


@main.command()
@click.argument("model")
@click.option("--set", "changes", multiple=True, metavar="NAME=VALUE")
def check(model: str, changes: Sequence[str]) -> None:
    """Say which method each stage gets and why, and report declared equations that are wrong."""
    loaded = _model(model, changes)
    for key, method in plan_for(loaded.structure).methods.items():
        click.echo(f"{key}: {method}")
    findings = dx.check(loaded)
    click.echo("\n".join(map(str, findings)) or "No declared equation disagrees with its Bellman line.")
    sys.exit(bool(findings))


@main.command("list")
def list_bundled() -> None:
    """List the bundled models and stages."""
    for name in dx.bundled_models():
        click.echo(f"{name:22}{dx.load(name).description}")
    click.echo(f"\nStages: {', '.join(sorted(path.stem for path in LIBRARY.glob('*.yaml')))}")


@main.command()
@click.argument("name", type=click.Choice(dx.bundled_models()))
@click.argument("folder", type=click.Path(path_type=Path), required=False)
def new(name: str, folder: Path | None) -> None:
    """Copy a bundled model, with its stages, into a new FOLDER to edit."""
    folder, origin = folder or Path(name), dx.load(name).origin
    if folder.exists() and any(folder.iterdir()):
        raise click.ClickException(f"{folder} is not empty")
    for path, data in origin.files:
        source = Path(path)
        inside = "model.yaml" if path == origin.path else f"{source.parent.name}/{source.name}"
        (folder / inside).parent.mkdir(parents=True, exist_ok=True)
        (folder / inside).write_bytes(data)
    click.echo(f"Edit {folder / 'model.yaml'}, then run: ddsl-xp solve {folder}")


def _start(solution: dx.Solution, initial: Sequence[str]) -> Any:
    if initial:
        return _values(solution.model, initial, "--initial")
    if solution.model.horizon is None:
        return dx.stationary(solution)
    names = solution.model.structure.stages[solution.model.stages[0]].prestates
    raise click.UsageError(f"say where the cohort starts: {' '.join(f'--initial {name}=VALUE' for name in names)}")


@main.command()
@_solves
@_initial
@click.option("--agents", default=10_000, show_default=True)
@click.option("--periods", type=int, help="The horizon, or 100 if it is infinite.")
@click.option("--seed", default=0, show_default=True)
@_out("Write the panel here as CSV.")
def simulate(
    model: str,
    changes: Sequence[str],
    initial: Sequence[str],
    agents: int,
    periods: int | None,
    seed: int,
    out: Path | None,
    **options: Any,
) -> None:
    """Simulate households, from --initial or the stationary population. MODEL may be a saved solution."""
    solution = _solution(model, changes, **options)
    frame = dx.simulate(solution, _start(solution, initial), agents, seed, periods=periods).to_pandas()
    controls = [f"{k}.{n}" for k, s in solution.model.structure.stages.items() for n in (s.branch_control, *s.controls)]
    means = (frame.filter(controls) if frame.filter(controls).shape[1] else frame).groupby("t").mean()
    click.echo(f"Means, among households at each stage:\n{means.to_string(max_rows=24, float_format='{:.4f}'.format)}")
    if out:
        write_csv(frame.reset_index(), out)
        click.echo(f"Wrote {out}")


@main.command()
@_solves
@click.option("--kind", type=click.Choice(_PICTURES), default="policy", show_default=True)
@click.option("--stage", help="The first with a suitable control, unless given.")
@click.option("--name", help="The variable; the stage's control, unless given.")
@click.option("--at", multiple=True, metavar="NAME=VALUE", help="Fix a state, or give it points.")
@_initial
@_period
@_out("The picture: .png, .svg or .pdf.", required=True)
def plot(
    model: str,
    changes: Sequence[str],
    kind: str,
    stage: str | None,
    name: str | None,
    at: Sequence[str],
    initial: Sequence[str],
    t: int,
    out: Path,
    **options: Any,
) -> None:
    """Draw a picture. MODEL may be a saved solution."""
    optional("matplotlib", "plot").use("Agg")
    if kind == "stages":
        ax = dx.plot.stages(dx.load_solution(model).model if zipfile.is_zipfile(model) else _model(model, changes))
    else:
        solution = _solution(model, changes, **options)
        period = solution._period(t)
        discrete = [(node.stage.key, node.control) for node in period.plan.choices]
        continuous = [(k, n) for k, s in period.plan.stages.items() for n in s.controls if (k, n) not in discrete]
        continuous.sort(key=lambda pair: "EGM" not in solution.methods[pair[0]])
        fitting = [(k, n) for k, n in (discrete if kind == "choices" else continuous + discrete) if stage in (None, k)]
        fitting = [pair for pair in fitting if period.phase and pair[0] in period.phase.stages]
        fitting.sort(key=lambda pair: pair[1] != name)
        if not fitting and not (stage and name):
            raise click.UsageError("there is no such control to draw; give --stage and --name")
        stage, name, states = stage or fitting[0][0], name or fitting[0][1], _values(solution.model, at, "--at")
        if kind in ("distribution", "profile"):
            start = _start(solution, initial)
            path = [start] if kind == "distribution" and not initial else dx.push_forward(solution, start)
            ax = (
                dx.plot.profile(path, stage, name)
                if kind == "profile"
                else dx.plot.distribution(path[t if initial else 0], stage, name)
            )
        elif kind == "envelope":
            ax = dx.plot.envelope(solution, stage, t, **states)
        else:
            ax = getattr(dx.plot, kind)(solution, stage, name, t, **states)
    with replacing(out) as file:
        ax.figure.savefig(file, format=out.suffix[1:] or "png", dpi=130)
    click.echo(f"Wrote {out}")


@main.command()
@_solves
@click.option("--grid", multiple=True, metavar="NAME=V1,V2,...", help="Values to try; linspace(a, b, n) works too.")
@click.option("--table", type=click.Path(exists=True, dir_okay=False), help="A CSV of parameter sets, with a header.")
@click.option("--stat", multiple=True, required=True, help="Such as 'mean(household, a)', with @t for a cohort.")
@_initial
@click.option("--scheduler", help="The address of a Dask scheduler.")
@_out("The results as CSV. They arrive in OUT.jsonl, from which an interrupted sweep resumes.")
def sweep(
    model: str,
    changes: Sequence[str],
    grid: Sequence[str],
    table: str | None,
    stat: Sequence[str],
    initial: Sequence[str],
    scheduler: str | None,
    out: Path | None,
    **options: Any,
) -> None:
    """Solve many parameter sets, and report statistics of each."""
    if bool(grid) == bool(table):
        raise click.UsageError("give either --grid or --table")
    loaded = _model(model, changes)
    sets: Any = _values(loaded, grid, "--grid", lists=True)
    if table:
        text = Files("").text(table, None)
        delimiter = next((each for each in ";\t" if each in text.partition("\n")[0]), ",")
        rows = [row for row in csv.DictReader(io.StringIO(text), delimiter=delimiter) if any(row.values())]
        sets = [
            _values(loaded, [f"{name}={str(x).replace(',', '.')}" for name, x in row.items()], table) for row in rows
        ]
    start = _values(loaded, initial, "--initial") or None
    journal = out and out.with_name(f"{out.name}.jsonl")
    frame = dx.sweep(
        loaded, sets, stat, initial=start, out=journal, client=scheduler, progress=sys.stderr.isatty(), **options
    )
    click.echo(frame.to_string(max_rows=40, max_colwidth=70))
    if out:
        write_csv(frame, out)
        click.echo(f"Wrote {out}")


@main.command()
@click.argument("models", nargs=-1)
@click.option("--dtype", type=click.Choice(["float64", "float32"]), default="float64", show_default=True)
def doctor(models: Sequence[str], dtype: str) -> None:
    """List the backends, and compare each available one with NumPy on small bundled models."""
    from ddsl_xp.analysis.doctor import examine

    faults = 0
    for line, fault in examine(models or dx.bundled_models(), dtype):
        click.echo(line)
        faults += fault
    sys.exit(bool(faults))

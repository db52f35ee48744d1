"""The commands of `ddsl-xp`."""

from __future__ import annotations

import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import ddsl_xp as dx
from ddsl_xp.cli.options import (
    initial_option,
    open_model,
    open_solution,
    out_option,
    parameter_sets,
    parse_values,
    period_option,
    solve_options,
    starting_population,
)
from ddsl_xp.extras import optional
from ddsl_xp.induction.plan import plan_for
from ddsl_xp.reading.loading import LIBRARY
from ddsl_xp.results.atomic import replacing
from ddsl_xp.results.labelled import policy_frame, write_csv

_PICTURES = ("policy", "choices", "distribution", "profile", "envelope", "stages")


@click.command()
@solve_options
@out_option("Save the solution here; a name that ends in .csv gets the policies of one period.")
@period_option
def solve(model: str, changes: Sequence[str], out: Path | None, t: int, **options: Any) -> None:
    """Solve a model, and report the time, the convergence, the Euler errors and the verification."""
    solution = open_solution(model, changes, **options)
    click.echo(solution.summary())
    if out:
        write_csv(
            policy_frame(solution.periods, solution.batch, t), out
        ) if out.suffix.lower() == ".csv" else solution.save(out)
        click.echo(f"Wrote {out}")


@click.command()
@click.argument("model")
@click.option("--set", "changes", multiple=True, metavar="NAME=VALUE")
@click.option("--verify", is_flag=True, help="Also solve the model, and hold the answer against its Bellman lines.")
def check(model: str, changes: Sequence[str], verify: bool) -> None:
    """Say which method each stage gets and why, and report declared equations that are wrong."""
    loaded = open_model(model, changes)
    solution = dx.solve(loaded) if verify else None
    for key, method in (solution or plan_for(loaded.structure)).methods.items():
        click.echo(f"{key}: {method}")
    findings = dx.check(loaded)
    click.echo("\n".join(map(str, findings)) or "No declared equation disagrees with its Bellman line.")
    verification = solution.verify() if solution else None
    if verification:
        click.echo(str(verification))
    sys.exit(bool(findings) or (verification is not None and not verification.ok))


@click.command("list")
def list_bundled() -> None:
    """List the bundled models and stages."""
    for name in dx.bundled_models():
        click.echo(f"{name:22}{dx.load(name).description}")
    click.echo(f"\nStages: {', '.join(sorted(path.stem for path in LIBRARY.glob('*.yaml')))}")


@click.command()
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


@click.command()
@solve_options
@initial_option
@click.option("--agents", default=10_000, show_default=True)
@click.option("--periods", type=int, help="The horizon, or 100 if it is infinite.")
@click.option("--seed", default=0, show_default=True)
@out_option("Write the panel here as CSV.")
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
    solution = open_solution(model, changes, **options)
    frame = dx.simulate(solution, starting_population(solution, initial), agents, seed, periods=periods).to_pandas()
    controls = [f"{k}.{n}" for k, s in solution.model.structure.stages.items() for n in (s.branch_control, *s.controls)]
    means = (frame.filter(controls) if frame.filter(controls).shape[1] else frame).groupby("t").mean()
    click.echo(f"Means, among households at each stage:\n{means.to_string(max_rows=24, float_format='{:.4f}'.format)}")
    if out:
        write_csv(frame.reset_index(), out)
        click.echo(f"Wrote {out}")


@click.command()
@solve_options
@click.option("--kind", type=click.Choice(_PICTURES), default="policy", show_default=True)
@click.option("--stage", help="The first with a suitable control, unless given.")
@click.option("--name", help="The variable; the stage's control, unless given.")
@click.option("--at", multiple=True, metavar="NAME=VALUE", help="Fix a state, or give it points.")
@initial_option
@period_option
@out_option("The picture: .png, .svg or .pdf.", required=True)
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
        ax = dx.plot.stages(dx.load_solution(model).model if zipfile.is_zipfile(model) else open_model(model, changes))
    else:
        solution = open_solution(model, changes, **options)
        period = solution.periods.at(t)
        discrete = [(node.stage.key, node.control) for node in period.plan.choices]
        continuous = [(k, n) for k, s in period.plan.stages.items() for n in s.controls if (k, n) not in discrete]
        continuous.sort(key=lambda pair: "EGM" not in solution.methods[pair[0]])
        fitting = [(k, n) for k, n in (discrete if kind == "choices" else continuous + discrete) if stage in (None, k)]
        fitting = [pair for pair in fitting if period.phase and pair[0] in period.phase.stages]
        fitting.sort(key=lambda pair: pair[1] != name)
        if not fitting and not (stage and name):
            raise click.UsageError("there is no such control to draw; give --stage and --name")
        stage, name, states = stage or fitting[0][0], name or fitting[0][1], parse_values(solution.model, at, "--at")
        if kind in ("distribution", "profile"):
            start = starting_population(solution, initial)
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


@click.command()
@solve_options
@click.option("--grid", multiple=True, metavar="NAME=V1,V2,...", help="Values to try; linspace(a, b, n) works too.")
@click.option("--table", type=click.Path(exists=True, dir_okay=False), help="A table of parameter sets, with a header.")
@click.option("--stat", multiple=True, required=True, help="Such as 'mean(household, a)', with @t for a cohort.")
@initial_option
@click.option("--scheduler", help="The address of a Dask scheduler.")
@out_option("The results as CSV. They arrive in OUT.jsonl, from which an interrupted sweep resumes.")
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
    loaded = open_model(model, changes)
    sets: Any = parse_values(loaded, grid, "--grid", lists=True)
    if table:
        sets = parameter_sets(loaded, table)
    start = parse_values(loaded, initial, "--initial") or None
    journal = out and out.with_name(f"{out.name}.jsonl")
    frame = dx.sweep(
        loaded, sets, stat, initial=start, out=journal, client=scheduler, progress=sys.stderr.isatty(), **options
    )
    click.echo(frame.to_string(max_rows=40, max_colwidth=70))
    if out:
        write_csv(frame, out)
        click.echo(f"Wrote {out}")


@click.command()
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


COMMANDS = [solve, check, list_bundled, new, simulate, plot, sweep, doctor]

"""The commands of `ddsl-xp`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import ddsl_xp as dx
from ddsl_xp.cli.options import (
    MEASURE,
    initial_option,
    open_model,
    open_model_or_saved,
    open_solution,
    out_option,
    parameter_sets,
    parse_values,
    period_option,
    solve_options,
    starting_population,
)
from ddsl_xp.cli.pictures import plot
from ddsl_xp.extras import optional
from ddsl_xp.induction.plan import plan_for
from ddsl_xp.reading.loading import LIBRARY
from ddsl_xp.results.exports import TABLES, write_table
from ddsl_xp.results.labelled import policy_frame
from ddsl_xp.results.statistic import read_statistic


@click.command()
@solve_options
@out_option(
    "Save the solution here. The name of a table, such as .csv or .xlsx, gets one period's policies.",
    (".ddsl", *TABLES),
)
@period_option
def solve(model: str, changes: Sequence[str], out: Path | None, t: int | None, **options: Any) -> None:
    """Solve a model, and report the time, the convergence, the Euler errors and the verification."""
    solution = open_solution(model, changes, reports=True, **options)
    click.echo(solution.summary(t))
    if out and out.suffix.lower() in TABLES:
        write_table(policy_frame(solution.periods, solution.batch, t or 0), out)
    elif out:
        solution.save(out)
    if out:
        click.echo(f"Wrote {out}")


@click.command()
@click.argument("model")
@click.option("--set", "changes", multiple=True, metavar="NAME=VALUE")
def show(model: str, changes: Sequence[str]) -> None:
    """Show a model's variables, equations and parameters. MODEL may be a saved solution."""
    click.echo(open_model_or_saved(model, changes).summary())


@click.command()
@solve_options
@click.option("--stat", multiple=True, help="Such as 'mean(household, c/m, where=a > 0)'. The main ones, unless given.")
@initial_option
@click.option("--periods", type=int, help="Of a cohort: the horizon, or 100 if it is infinite.")
@out_option("Write the table here.", TABLES)
def stats(
    model: str,
    changes: Sequence[str],
    stat: Sequence[str],
    initial: Sequence[str],
    periods: int | None,
    out: Path | None,
    **options: Any,
) -> None:
    """Statistics of the stationary population, or of a cohort from --initial. MODEL may be a saved solution."""
    if periods and not initial:
        raise click.UsageError("--periods goes with --initial")
    solution = open_solution(model, changes, **options)
    start, statistics = (
        starting_population(solution, initial),
        [read_statistic(x).check(solution.model, bool(initial)) for x in stat],
    )
    path = dx.push_forward(solution, start, periods=periods) if initial else dx.Path([start])
    if any(each.periods for each in statistics):
        frame = optional("pandas", "data").DataFrame([{each.text: float(each(path)) for each in statistics}])
    else:
        frame = path.to_pandas(stat or None).reset_index(drop=not initial)
    shown = (
        frame.T.to_string(header=False)
        if len(frame) == 1
        else frame.to_string(index=False, float_format="{:.4f}".format)
    )
    click.echo(shown)
    if out:
        write_table(frame, out)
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
@click.option("--labels", is_flag=True, help="Write `work` and `retire` in place of 0 and 1.")
@out_option("Write the panel here, as .csv, .xlsx or .dta for instance.", TABLES)
def simulate(
    model: str,
    changes: Sequence[str],
    initial: Sequence[str],
    agents: int,
    periods: int | None,
    seed: int,
    labels: bool,
    out: Path | None,
    **options: Any,
) -> None:
    """Simulate households, from --initial or the stationary population. MODEL may be a saved solution."""
    solution = open_solution(model, changes, **options)
    panel = dx.simulate(solution, starting_population(solution, initial), agents, seed, periods=periods)
    frame = panel.to_pandas()
    controls = [f"{k}.{n}" for k, s in solution.model.structure.stages.items() for n in (s.branch_control, *s.controls)]
    means = (frame.filter(controls) if frame.filter(controls).shape[1] else frame).groupby("t").mean()
    click.echo(f"Means, among households at each stage:\n{means.to_string(max_rows=24, float_format='{:.4f}'.format)}")
    if out:
        write_table((panel.to_pandas(labels=True) if labels else frame).reset_index(), out)
        click.echo(f"Wrote {out}")


@click.command()
@solve_options
@click.option("--grid", multiple=True, metavar="NAME=V1,V2,...", help="Values to try; linspace(a, b, n) works too.")
@click.option("--table", type=click.Path(exists=True, dir_okay=False), help="A table of parameter sets, with a header.")
@click.option(
    "--stat", multiple=True, required=True, help="Such as 'mean(household, a)', with t=10 for a period of a cohort."
)
@initial_option
@click.option("--scheduler", help="The address of a Dask scheduler.")
@out_option("The results as a table. They arrive in OUT.jsonl, from which an interrupted sweep resumes.", TABLES)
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
    if options["accuracy"] == MEASURE:
        raise click.UsageError("a sweep's --accuracy needs a number, such as 1e-3")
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
    for reason in list(dict.fromkeys(filter(None, frame["error"])))[:5] if len(frame) else ():
        click.echo(f"Failed: {reason}", err=True)
    if out:
        write_table(frame, out)
        click.echo(f"Wrote {out}")
    sys.exit(len(frame) > 0 and all(frame["error"]))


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


COMMANDS = [solve, show, check, list_bundled, new, stats, simulate, plot, sweep, doctor]

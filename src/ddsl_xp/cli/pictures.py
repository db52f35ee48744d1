"""The command `ddsl-xp plot`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import click

import ddsl_xp as dx
from ddsl_xp.cli.options import (
    initial_option,
    open_model_or_saved,
    open_solution,
    out_option,
    parse_values,
    period_option,
    solve_options,
    starting_population,
)
from ddsl_xp.extras import optional
from ddsl_xp.plot.envelopes import egm_of
from ddsl_xp.results.atomic import replacing
from ddsl_xp.results.exports import PICTURES

_OF_SOLUTIONS, _OF_POPULATIONS = (
    ("policy", "value", "choices", "probabilities", "envelope"),
    ("distribution", "lorenz", "profile"),
)


@click.command()
@solve_options
@click.option(
    "--kind", type=click.Choice([*_OF_SOLUTIONS, *_OF_POPULATIONS, "stages"]), default="policy", show_default=True
)
@click.option("--stage", help="The first with a suitable control, unless given. A population takes all that have it.")
@click.option("--name", help="The variable, or for a population an expression; the stage's control, unless given.")
@click.option("--at", multiple=True, metavar="NAME=VALUE", help="Fix a state, or give it points.")
@click.option("--xlim", type=(float, float), metavar="LOW HIGH", help="The range along the picture.")
@click.option("--first-age", type=int, help="The age in period 0, for a profile or choices.")
@initial_option
@period_option
@out_option("The picture: .png, .svg or .pdf.", PICTURES, required=True)
def plot(
    model: str,
    changes: Sequence[str],
    kind: str,
    stage: str | None,
    name: str | None,
    at: Sequence[str],
    xlim: tuple[float, float] | None,
    first_age: int | None,
    initial: Sequence[str],
    t: int | None,
    out: Path,
    **options: Any,
) -> None:
    """Draw a picture. MODEL may be a saved solution."""
    optional("matplotlib", "plot").use("Agg")
    if (xlim and kind in ("envelope", "lorenz", "stages")) or (
        first_age is not None and kind not in ("profile", "choices")
    ):
        raise click.UsageError(f"--kind {kind} takes no {'--first-age' if first_age is not None else '--xlim'}")
    if at and kind not in _OF_SOLUTIONS:
        raise click.UsageError(f"--kind {kind} takes no --at")
    looks: dict[str, Any] = {key: x for key, x in (("xlim", xlim), ("first_age", first_age)) if x is not None}
    if kind == "stages":
        loaded = open_model_or_saved(model, changes)
        ax = dx.plot.stages(loaded, _phase_of(loaded, t or 0))
    elif kind in _OF_POPULATIONS:
        ax = _of_population(open_solution(model, changes, **options), kind, stage, name, initial, t, looks)
    else:
        solution = open_solution(model, changes, **options)
        stage, name = _subject(solution, kind, stage, name, t or 0)
        subject = (stage,) if kind in ("value", "envelope") else (stage, name)
        ax = getattr(dx.plot, kind)(solution, *subject, t or 0, **looks, **parse_values(solution.model, at, "--at"))
        if kind == "choices" and t and ax.get_ylabel() in ("t", "age"):
            raise click.UsageError("this picture shows every period, so it takes no -t")
    with replacing(out) as file:
        ax.figure.savefig(file, format=out.suffix[1:].lower() or "png", dpi=200)
    click.echo(f"Wrote {out}")


def _phase_of(model: dx.Model, t: int) -> int:
    ends = list(accumulate(length or float("inf") for length in model.host.lengths))
    if not -ends[-1] <= t < ends[-1]:
        raise IndexError(f"there is no period {t}: the periods are 0 to {ends[-1] - 1}")
    return min(sum(end <= (t + ends[-1] if t < 0 else t) for end in ends), len(ends) - 1)


def _subject(solution: dx.Solution, kind: str, stage: str | None, name: str | None, t: int) -> tuple[str, str]:
    """The stage and the control that are asked for, or else the likeliest."""
    period = solution.periods.at(t)
    discrete = [(node.stage.key, node.control) for node in period.plan.choices]
    continuous = [(k, n) for k, s in period.plan.stages.items() for n in s.controls if (k, n) not in discrete]
    continuous.sort(key=lambda pair: egm_of(period, pair[0]) is None)
    suitable = discrete if kind in ("choices", "probabilities") else continuous + discrete
    fitting = [(k, n) for k, n in suitable if stage in (None, k) and period.phase and k in period.phase.stages]
    fitting.sort(key=lambda pair: pair[1] != name)
    if not fitting and not (stage and (name or kind == "value")):
        raise click.UsageError("there is no such control to draw; give --stage and --name")
    return stage or fitting[0][0], name or (fitting[0][1] if fitting else "")


def _of_population(
    solution: dx.Solution,
    kind: str,
    stage: str | None,
    name: str | None,
    initial: Sequence[str],
    t: int | None,
    looks: dict[str, Any],
) -> Any:
    first, name = _subject(solution, kind, stage, name, t or 0)
    stages = stage or (None if name in solution.model.structure.stages[first].controls else first)
    start = starting_population(solution, initial)
    if kind == "profile":
        if t:
            raise click.UsageError("a profile shows every period, so it takes no -t; use --xlim")
        return dx.plot.profile(dx.push_forward(solution, start), stages, name, **looks)
    if not initial and t:
        raise click.UsageError("the stationary population has no period; give --initial to follow a cohort to -t")
    population = (
        dx.push_forward(solution, start, periods=None if (t or 0) < 0 else (t or 0) + 1)[t or 0] if initial else start
    )
    return getattr(dx.plot, kind)(population, stages, name, **looks)

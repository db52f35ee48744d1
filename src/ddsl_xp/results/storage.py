"""Saved solutions: a ZIP archive of one JSON manifest and .npy arrays. Nothing is pickled."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import asdict
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ddsl_xp.backends import Backend, get_backend, to_host
from ddsl_xp.errors import ModelError, warn
from ddsl_xp.evaluation.scope import Scope, scope_for
from ddsl_xp.induction.backward import schedule
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.induction.period import Period, Tables
from ddsl_xp.induction.plan import Plan, plan_for
from ddsl_xp.induction.remedies import ANY_EGM, CHOSEN_AXIS, Rejected, rejecting
from ddsl_xp.induction.safeguard import solve_safely
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.model.model import Model
from ddsl_xp.model.structure import Interval
from ddsl_xp.reading.loading import from_document, to_document
from ddsl_xp.solvers.base import UnsuitableError

KIND, VERSION = "ddsl-xp solution", 3


class Saved(NamedTuple):
    model: Model
    batch: dict[str, Any]
    periods: SolvedPeriods
    convergence: Convergence | None
    seconds: float


def write_solution(solution: Saved, file: BinaryIO) -> None:
    stored = {
        t + 1: x.following for t, x in solution.periods.kept.items() if x.following is not x and x.following.phase
    }
    stored.update(solution.periods.kept)
    manifest = {
        "format": KIND,
        "version": VERSION,
        "model": to_document(solution.model),
        "batch": {name: to_host(list(x) if isinstance(x, range) else x).tolist() for name, x in solution.batch.items()},
        "dtype": solution.periods.scope.backend.precision,
        "rejected": solution.periods.plan.rejected,
        "kept": sorted(solution.periods.kept),
        "convergence": solution.convergence and asdict(solution.convergence),
        "seconds": solution.seconds,
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        for t, period in stored.items():
            for node, state in period.states.items():
                for key, x in state.arrays().items():
                    with archive.open(f"{t}/{period.plan.label(node)}/{key}.npy", "w", force_zip64=True) as entry:
                        np.save(entry, to_host(x), allow_pickle=False)


def read_solution(path: str | os.PathLike | BinaryIO, backend: str, device: Any, dtype: Any) -> Saved:
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            if manifest["format"] != KIND:
                raise KeyError("format")
            if manifest["version"] > VERSION:
                raise ModelError(
                    f"{path} has format version {manifest['version']}, newer than {VERSION}; upgrade ddsl-xp"
                )
            arrays = get_backend(backend, device, dtype or manifest["dtype"])
            with arrays.quiet():
                return _restore(archive, manifest, arrays)
    except ModelError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError) as error:
        raise ModelError(f"{path} is not a saved solution, or is truncated or damaged: {error}") from error


def _restore(archive: zipfile.ZipFile, manifest: dict[str, Any], backend: Backend) -> Saved:
    model = from_document(manifest["model"])
    scope = scope_for(model, backend, manifest["batch"])
    convergence = manifest["convergence"] and Convergence(**manifest["convergence"])
    if manifest["version"] > 1:
        periods = _read_periods(
            archive,
            plan_for(model.structure, _with_their_axes(model, manifest, manifest["rejected"])),
            scope,
            manifest["kept"],
        )
        return Saved(model, manifest["batch"], periods, convergence, manifest["seconds"])
    rejected = {stage: {ANY_EGM: reason} for stage, reason in manifest["searched"].items()}
    try:
        periods = _read_periods(
            archive, plan_for(model.structure, _with_their_axes(model, manifest, rejected)), scope, manifest["kept"]
        )
        periods.first.prepare()
    except (KeyError, UnsuitableError):
        message = "this solution was saved with methods that its model no longer gets, so it is solved again"
        warn(message)
        periods, convergence, _ = solve_safely(model.structure, scope, manifest["kept"])
    return Saved(model, manifest["batch"], periods, convergence, manifest["seconds"])


def _with_their_axes(model: Model, manifest: dict[str, Any], rejected: Rejected) -> Rejected:
    """Before version 3, a table ran along the continuous variable that was declared first."""
    for key, stage in model.structure.stages.items() if manifest["version"] < 3 else ():
        if any(sum(isinstance(v.space, Interval) for v in x.values()) > 1 for x in (stage.states, stage.prestates)):
            rejected = rejecting(rejected, key, CHOSEN_AXIS, "it was saved so")
    return rejected


def _read_periods(archive: zipfile.ZipFile, plan: Plan, scope: Scope, kept: Collection[int]) -> SolvedPeriods:
    """It raises `KeyError` if the archive's tables are not those of the plan."""
    tables, end = Tables(), sum(length or 0 for length in scope.lengths)
    following, periods, names = Period(plan, scope.at(end)), {}, archive.namelist()
    for t, phase, last in schedule(plan, scope):
        period = Period(
            plan,
            scope.at(t),
            phase,
            phase.last_links if last else phase.links,
            None if last is None else following,
            tables,
        )
        if t in kept or t - 1 in kept:
            for node in plan.order(phase):
                folder = f"{t}/{plan.label(node)}/"
                own = [name for name in names if name.startswith(folder)]
                if f"{folder}value.npy" not in own:
                    raise KeyError(f"{folder}value.npy")
                arrays = {name[len(folder) : -4]: scope.backend.asarray(np.load(archive.open(name))) for name in own}
                period.states[node] = node.restore(period.scope, arrays)
        if t in kept:
            periods[t] = period
        following = period
    return SolvedPeriods(periods)

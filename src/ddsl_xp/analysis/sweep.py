"""Statistics of many parameter sets, on this machine or on a Dask cluster."""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ddsl_xp.accuracy.choice import require_accuracy
from ddsl_xp.analysis.trials import trial_of
from ddsl_xp.backends import to_host
from ddsl_xp.errors import BackendError, ModelError, collecting_warnings, suggestion, warn
from ddsl_xp.extras import optional
from ddsl_xp.model.model import Model
from ddsl_xp.model.syntax import normal
from ddsl_xp.model.validation import SOLVER_SETTINGS
from ddsl_xp.results.calls import require_model
from ddsl_xp.results.cohort import named_statistics
from ddsl_xp.results.statistic import Statistic, read_statistic

if TYPE_CHECKING:
    import pandas

Row = dict[str, Any]


@contextmanager
def _all_warnings() -> Iterator[list[str]]:
    """The library's warnings, and on the main thread any others too. Python cannot keep those apart by thread."""
    with collecting_warnings() as collected:
        if threading.current_thread() is not threading.main_thread():
            yield collected
            return
        with warnings.catch_warnings(record=True) as others:
            warnings.simplefilter("always")
            yield collected
        collected += [str(each.message) for each in others]


def _work(
    model: Model, sets: list[tuple[int, Row]], statistics: Mapping[str, Callable], initial: Any, options: Row
) -> list[Row]:
    """One row for each parameter set. A failure is a row too."""
    rows, earlier, merge = [], None, all(isinstance(each, Statistic) for each in statistics.values())
    for index, values in sets:
        row: Row = {"index": index, "statistics": {}, "error": ""}
        with _all_warnings() as raised:
            try:
                trial = trial_of(model.with_parameters(**values), initial, options, earlier, merge)
                raised += trial.warnings
                row["statistics"] = {
                    k: float(to_host(f(trial.population, trial.solution.model.parameters)))
                    for k, f in statistics.items()
                }
                earlier = trial
            except BackendError:
                raise
            except Exception as error:
                row["error"] = f"{type(error).__name__}: {error}"
        rows.append({**row, "warnings": "; ".join(dict.fromkeys(raised))})
    return rows


class _Journal:
    """Results as JSON lines, written as they arrive. The first line says which sweep they belong to."""

    def __init__(self, path: str | os.PathLike | None, fingerprint: str) -> None:
        self.path, self.rows = path and Path(path), dict[int, Row]()
        header = {"format": "ddsl-xp sweep", "version": 1, "sweep": fingerprint}
        data = self.path.read_bytes() if self.path and self.path.exists() else b""
        if not data:
            self._append([header])
            return
        *whole, torn = data.split(b"\n")
        try:
            first, *rows = map(json.loads, whole)
            if first != header:
                raise ValueError("its first line differs")
            self.rows = {row["index"]: row for row in rows}
        except (ValueError, KeyError, TypeError) as error:
            raise ModelError(f"{path} does not hold results of this sweep ({error}); choose another file") from error
        os.truncate(self.path or "", len(data) - len(torn))

    def _append(self, rows: Sequence[Row]) -> None:
        if self.path:
            with self.path.open("a", encoding="utf-8", newline="\n") as file:
                file.write("".join(json.dumps(row) + "\n" for row in rows))
                file.flush()
                os.fsync(file.fileno())

    def add(self, rows: Sequence[Row]) -> None:
        self._append([row for row in rows if row["index"] not in self.rows])
        self.rows.update({row["index"]: row for row in rows})


def sweep(
    model: Model,
    parameters: Any,
    statistics: Sequence[str] | Mapping[str, str | Callable],
    *,
    initial: Mapping[str, Any] | None = None,
    out: str | os.PathLike | None = None,
    client: Any = None,
    chunk: int = 4,
    progress: bool = False,
    **options: Any,
) -> pandas.DataFrame:
    """Solve many parameter sets, and take statistics of each.

    Args:
        model: A model, as `load` gives.
        parameters: A grid, as `{name: values}`; or a table, as a data frame or a list of dictionaries.
        statistics: Texts such as `"mean(household, a)"`, or a mapping from names to texts or to functions of the
            population and the parameters.
        initial: The state of the cohort that is followed. With none, the population is the stationary one.
        out: A file to which results go as they arrive. A second call resumes from it.
        client: A Dask client, a cluster or an address.
        chunk: How many sets a worker takes at a time.
        progress: Whether to show a progress bar.
        **options: They go to `solve`, but for `weights`, `permanent` and `shares`, which go to `push_forward`.
            With `accuracy`, each set gets its own grids.

    Returns:
        A data frame with a row for each set: its statistics, its `error` if it failed, and its `warnings`.

    Example:
        >>> frame = dx.sweep(dx.load("buffer_stock"), {"beta": [0.90, 0.96]}, {"wealth": "mean(household, a)"})
        >>> frame["wealth"].round(2).tolist()
        [0.28, 0.55]
    """
    pandas = optional("pandas", "data")
    require_model(model, "sweep")
    if options.get("accuracy") is not None:
        require_accuracy(options["accuracy"])
    if isinstance(parameters, Mapping):
        axes = [to_host(list(x) if isinstance(x, range) else x).tolist() for x in parameters.values()]
        table = [
            dict(zip(parameters, each, strict=True))
            for each in itertools.product(*(x if isinstance(x, list) else [x] for x in axes))
        ]
    else:
        records = parameters.to_dict("records") if hasattr(parameters, "to_dict") else parameters
        table = [{name: to_host(x).tolist() for name, x in each.items()} for each in records]
    known = [*model.recipe.entries, *SOLVER_SETTINGS]
    for name in {normal(name) for each in table for name in each} - set(known):
        raise ModelError(f"the model has no parameter or setting `{name}`{suggestion(name, known)}")
    if (model.horizon is not None and initial is None) or chunk < 1:
        raise ValueError("a finite horizon needs `initial`, the state of its cohort; and `chunk` must be at least 1")
    named = named_statistics(statistics)
    functions: dict[str, Any] = {
        key: x if callable(x) else read_statistic(x).check(model, initial is not None) for key, x in named.items()
    }
    described = [
        table,
        [[k, None if callable(x) else x] for k, x in named.items()],
        model.plain_overrides(),
        initial,
        str(options.get("dtype")),
        *(
            [name, options[name]]
            for name in ("weights", "permanent", "shares", "accuracy")
            if options.get(name) is not None
        ),
    ]
    digest = hashlib.sha256(json.dumps(described, default=lambda x: to_host(x).tolist()).encode())
    digest.update(b"".join(data for _, data in model.origin.files))
    journal = _Journal(out, digest.hexdigest())
    left = [(i, values) for i, values in enumerate(table) if i not in journal.rows]
    if client is None:
        results: Iterator[list[Row]] = (_work(model, [each], functions, initial, options) for each in left)
    else:
        chunks = [left[i : i + chunk] for i in range(0, len(left), chunk)]
        results = _on_cluster(client, chunks, lambda sets: _work(model, sets, functions, initial, options))
    with optional("tqdm.auto", "all").tqdm(
        total=len(table), initial=len(journal.rows), disable=not progress, delay=1.0
    ) as bar:
        for rows in results:
            journal.add(rows)
            bar.update(len(rows))
    rows = [journal.rows[i] for i in range(len(table))]
    if rows and all(row["error"] for row in rows):
        warn(f"every parameter set failed, the first with {rows[0]['error']}")
    return pandas.DataFrame(
        {
            **values,
            **{key: row["statistics"].get(key, np.nan) for key in functions},
            "error": row["error"],
            "warnings": row["warnings"],
        }
        for values, row in zip(table, rows, strict=True)
    )


def _on_cluster(client: Any, chunks: list[list[tuple[int, Row]]], work: Callable) -> Iterator[list[Row]]:
    """Dask repeats the work of a worker that dies. A set that keeps killing workers is recorded as failed."""
    distributed = optional("distributed", "cluster")
    with ExitStack() as stack:
        if not isinstance(client, distributed.Client):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))
        waiting = {client.submit(work, sets, pure=False): sets for sets in chunks}
        stack.callback(lambda: client.cancel(list(waiting)))
        arriving = distributed.as_completed(list(waiting), loop=client.loop)
        for future in arriving:
            sets = waiting.pop(future)
            try:
                yield future.result()
            except distributed.KilledWorker:
                if len(sets) == 1:
                    yield [
                        {
                            "index": sets[0][0],
                            "statistics": {},
                            "error": "its workers died, perhaps out of memory",
                            "warnings": "",
                        }
                    ]
                for each in sets if len(sets) > 1 else ():
                    waiting[again := client.submit(work, [each], pure=False)] = [each]
                    arriving.add(again)

"""The command line, `ddsl-xp`."""

from __future__ import annotations

import io
import sys
import warnings
from typing import Any

import click
from typing_extensions import override

import ddsl_xp as dx
from ddsl_xp.cli.commands import COMMANDS


class _Commands(click.Group):
    """Shows a user's mistake, and a warning, as one line with no traceback."""

    @override
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            # Redirected output on Windows cannot encode Greek names. Their escapes lose nothing.
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        shown: set[str] = set()

        def show(message: Any, *args: Any, **kwargs: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", dx.ModelWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, LookupError, TypeError, OSError, ImportError, MemoryError, dx.BackendError) as error:
                raise click.ClickException(str(error.args[0] if isinstance(error, KeyError) else error)) from error


@click.group(cls=_Commands, commands=COMMANDS)
@click.version_option(package_name="ddsl-xp")
def main() -> None:
    """Solve dynamic programs written as YAML stages. MODEL is a bundled name, a folder or a model.yaml."""

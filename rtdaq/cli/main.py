"""The `rtdaq` command: the table of subcommands, and errors turned into exit codes."""

import errno
import importlib
import io
import os
import sys
from collections.abc import Container, Mapping

import typer

from rtdaq.cli.output import warn
from rtdaq.errors import InputError, RtdaqError

# By heading in the help: each command's module in this package, and its function there.
_COMMANDS = {
    "On the cart": {
        "demo": "run:demo",
        "run": "run:run",
        "status": "control:status",
        "ctl": "control:ctl",
        "watch": "watch:watch",
        "qc": "qc:qc",
        "safe": "hardware:safe",
    },
    "Setting up": {
        "init": "init:init",
        "check": "hardware:check",
        "gps": "gps:gps",
        "keys": "keys:keys",
    },
    "Recordings": {
        "replay": "replay:replay",
        "verify": "verify:verify",
        "recover": "recover:recover",
        "export": "export:export",
        "report": "report:report",
        "simulate": "simulate:simulate",
        "import": "import_samples:import_samples",
    },
    "Tools": {
        "locate": "locate:locate",
        "bench": "bench:bench",
    },
}
_GROUPS = {
    "calibrate": (
        "Fit a calibration to data.",
        {name: f"calibrate_{name}:calibrate_{name}" for name in ("spin", "thermal", "pps", "lag", "station", "gains")},
    ),
    "site": (
        "Keep one dig list for a piece of ground, across runs, days and the digging.",
        {
            **{name: f"site:site_{name}" for name in ("init", "boundary", "add", "rebuild", "status", "targets")},
            **{name: f"site:site_{name}" for name in ("history", "dig", "digs", "undo")},
            "plan": "site_plan:plan",
            "gaps": "site_plan:gaps",
            **{name: f"site_checks:{name}" for name in ("depth", "strip", "seeds")},
        },
    ),
    "library": (
        "Keep the library of known items that targets are matched against.",
        {name: f"library:library_{name}" for name in ("add", "model", "list")},
    ),
}


def main() -> None:
    # The matrices here are small. A pool of BLAS threads would only spin, on cores that acquisition needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name or a unit that the terminal lacks must not stop it.
    try:
        try:
            _application(sys.argv[1:])(prog_name="rtdaq")
        finally:
            sys.stdout.flush()
    except RtdaqError as error:
        for line in str(error).splitlines():
            warn(line)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python's own flush at exit must not find the pipe either.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        warn(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(2 if error.errno == errno.ENAMETOOLONG else 1)


def _application(words: list[str]) -> typer.Typer:
    """Only the command that is named gets imported, unless the help or a suggestion needs them all."""
    app = _group()
    app.callback()(_root)
    named = _named(words[:1], [*_GROUPS, *(name for commands in _COMMANDS.values() for name in commands)])
    for heading, commands in _COMMANDS.items():
        _register(app, commands, named, heading)
    for name, (summary, commands) in _GROUPS.items():
        if named in (None, name):
            group = _group()
            group.callback()(lambda: None)
            _register(group, commands, _named(words[1:2], commands), None)
            app.add_typer(group, name=name, help=summary, rich_help_panel="Setting up")
    return app


def _named(words: list[str], known: Container[str]) -> str | None:
    return next((word for word in words if word in known), None)


def _group() -> typer.Typer:
    return typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def _register(app: typer.Typer, commands: Mapping[str, str], only: str | None, heading: str | None) -> None:
    for name, home in commands.items():
        if only in (None, name):
            module, function = home.split(":")
            app.command(name, rich_help_panel=heading)(
                getattr(importlib.import_module(f"rtdaq.cli.{module}"), function)
            )


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"rtdaq {version('rtdaq')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(False, "--version", callback=_show_version, is_eager=True, help="Print the version."),
) -> None:
    """Real-time acquisition for carts that search for buried ordnance. Start with `rtdaq demo`."""

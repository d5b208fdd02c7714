"""The `qnm-fem` command."""

import logging
import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from geometry.cad.signals import allow_abandoning, is_abandoned
from geometry.errors import InputError, QnmError
from qnm_fem.parallel.limits import check_address_space
from studies.command_parts import BAD_INPUT, FAILED, INTERRUPTED, reporting
from studies.runtime import terminal
from studies.runtime.atomic_files import results_apart
from studies.runtime.mpi import end_all_ranks, silent_unless_first

# Each is a module of studies.commands that holds a function of the same name.
COMMANDS = [
    "show",
    "solve",
    "bands",
    "deform",
    "spectrum",
    "pulse",
    "sensing",
    "radiation",
    "design",
    "sweep",
    "fit",
    "materials",
    "example",
    "study",
    "doctor",
]


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        terminal.say(f"qnm-fem {version('qnm-fem')}")
        raise typer.Exit


def _options(
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show warnings, but no progress.")] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Quasinormal modes of optical resonators, and how they move when the shape changes.

    Exit status: 0 done, 1 failed, 2 bad input, 3 the tolerance was not reached, 130 stopped by Ctrl-C.
    """
    for name in terminal.LOGGERS if quiet else ():
        logging.getLogger(name).setLevel(logging.WARNING)


def _application(arguments: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for name in [arguments[0]] if arguments and arguments[0] in COMMANDS else COMMANDS:
        app.command(name)(getattr(import_module(f"studies.commands.{name}"), name))
    return app


def run(arguments: Sequence[str]) -> int:
    """Run a command in this process, and return its exit status."""
    command = next((word for word in arguments if word in COMMANDS), "")
    try:
        with silent_unless_first(), terminal.showing_log(), reporting(command):
            typer.main.get_command(_application(arguments))(list(arguments), "qnm-fem")
    except SystemExit as stop:
        return int(stop.code or 0)
    except QnmError as error:
        return _fail(str(error), BAD_INPUT if isinstance(error, InputError) else FAILED)
    except MemoryError:
        return _fail("The memory ran out. Raise the tolerance, or narrow the window.", FAILED)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception:
        return _fail(f"{traceback.format_exc()}This is a fault of qnm-fem, not of your input.", FAILED)
    return 0


def _fail(message: str, status: int) -> int:
    end_all_ranks(terminal.printable(message), status)
    return status


def main() -> None:
    results_apart()
    try:
        check_address_space()
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(BAD_INPUT)
    allow_abandoning()
    status = run(sys.argv[1:])
    if is_abandoned():
        # Gmsh or MUMPS still runs, and would crash if its library were shut down. All output is flushed.
        os._exit(status)
    sys.exit(status)

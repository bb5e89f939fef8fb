"""What every command shares: how it ends on a signal, and how an error reaches the user."""

from __future__ import annotations

import contextlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError

import click

INTERRUPTED = 130  # This is the exit code after Ctrl-C or a signal.

_ERRORS_WITH_A_MESSAGE = (ValueError, TypeError, OSError, ImportError, RuntimeError, CancelledError)


@contextlib.contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Have a scheduler's SIGTERM, or a closed terminal, end the running programs as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    former_handlers = {}
    for number in signal.Signals:
        # A signal that is ignored, as SIGHUP is under nohup, stays ignored.
        if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) != signal.SIG_IGN:
            former_handlers[number] = signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number, handler in former_handlers.items():
            signal.signal(number, handler)


class Group(click.Group):
    """The commands, listed in the order in which they are defined. An error is one line unless --traceback is given."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> object:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            with _terminate_as_interrupt():
                return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. A campaign or a saved study resumes with the same command.", err=True)
            if any(thread.name.startswith("jaxrobust") for thread in threading.enumerate()):
                os._exit(INTERRUPTED)  # Python would wait for the work that the user has just chosen to leave.
            ctx.exit(INTERRUPTED)
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except _ERRORS_WITH_A_MESSAGE as error:
            if ctx.params["traceback"]:
                raise
            raise click.ClickException(str(error) or repr(error)) from error

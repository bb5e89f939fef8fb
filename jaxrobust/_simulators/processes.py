"""Running one program to its end, or ending it together with everything that it started."""

from __future__ import annotations

import contextlib
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil

from jaxrobust._calls import program_environment
from jaxrobust._simulators.outputs import STDERR, STDOUT, CallFailed
from jaxrobust._text import text

GRACE = 2.0  # The seconds between asking a program to end and killing it, and that a signal may take to reach us too.
_SENT_FROM_OUTSIDE = {
    number.value
    for number in signal.Signals
    if number.name in ("SIGTERM", "SIGHUP", "SIGINT", "SIGKILL", "SIGUSR1", "SIGUSR2", "SIGXCPU")
}
_SHELL_SIGNAL_OFFSET = 128  # A shell exits with this plus the number of the signal that ended its child.


def run_program(
    arguments: Sequence[str], folder: Path, stdin: str | None, timeout: float | None, watch: Callable[[], None]
) -> int:
    """Run a program without a shell, with its output going to the logs in `folder`.

    Args:
        arguments: The program's path and its arguments.
        folder: Its working folder.
        stdin: The file in that folder that it gets as standard input, if any.
        timeout: The seconds after which it is ended and `CallFailed` is raised, if any.
        watch: A function that is called while the program runs. If it raises, the program is ended.

    Returns:
        The exit code, which is minus the signal's number if one ended the program.
    """
    deadline = time.monotonic() + (timeout or math.inf)
    with (
        open(folder / stdin if stdin else os.devnull, "rb") as source,
        open(folder / STDOUT, "wb") as stdout,
        open(folder / STDERR, "wb") as stderr,
    ):
        process = subprocess.Popen(
            arguments,
            stdin=source,
            stdout=stdout,
            stderr=stderr,
            cwd=folder,
            env=program_environment(),
            start_new_session=True,
        )
    try:
        while process.poll() is None:
            watch()
            if time.monotonic() > deadline:
                raise CallFailed(f"timed out after {timeout:g} s")
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
    finally:
        if process.returncode is None:
            _end_tree(process)
    return process.returncode


def was_signalled(code: int) -> bool:
    """Whether an exit code shows a signal that a scheduler or a person may have sent."""
    return -code in _SENT_FROM_OUTSIDE or code - _SHELL_SIGNAL_OFFSET in _SENT_FROM_OUTSIDE


def describe_exit(code: int) -> str:
    """An exit code other than zero, in words."""
    if code < 0:
        return f"ended by signal {-code} ({signal.strsignal(-code)})"
    return f"exited with code {code}"


def last_message(folder: Path) -> str | None:
    """The last line that the program in `folder` wrote to its standard error, if there is one."""
    try:
        with open(folder / STDERR, "rb") as log:
            log.seek(max(os.fstat(log.fileno()).st_size - 1000, 0))
            lines = text.printable(text.decode(log.read())).strip().splitlines()
    except OSError:
        return None
    return lines[-1].strip()[:300] if lines else None


def _end_tree(process: subprocess.Popen[bytes]) -> None:
    """End a program with its process group and its descendants, some of which may have left that group."""
    family = []
    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        family = [parent, *parent.children(recursive=True)]

    def send(number: int) -> None:
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.killpg(process.pid, number)
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.send_signal(number)

    try:
        send(signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(GRACE)
    finally:
        send(signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)
        process.wait()

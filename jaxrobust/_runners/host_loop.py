"""The host loop, which keeps the workers busy with the points that a method asks for."""

from __future__ import annotations

import collections
import contextlib
import logging
import time
from collections.abc import Callable
from concurrent import futures

import numpy as np

from jaxrobust._calls import Call, Calls, Finished, ThreadCheck, Verdict, signals_raising
from jaxrobust._programs import waiting_for
from jaxrobust._runners.background import Background
from jaxrobust._runners.dispatcher import Dispatcher
from jaxrobust._runners.ledger import Ledger
from jaxrobust._runners.progress import Callback, progress_bar, progress_of

# After this many calls in a row have raised, one that succeeded before is repeated, to test for an outage.
STREAK = 5

CALLING = "waiting for the simulator"

_log = logging.getLogger("jaxrobust")


class SimulatorError(RuntimeError):
    """The run cannot go on with this simulator.

    Every early call failed, the simulator has stopped working, or its calls disturb one another in threads. In the
    first two cases, the simulator's first exception is this one's cause.
    """


def drive(
    ledger: Ledger,
    workers: int,
    executor: futures.Executor | None,
    progress: bool,
    callback: Callback | None,
    processes: bool = False,
) -> None:
    """Keep up to `workers` calls running until the method has nothing more to ask. Pending calls go first.

    The arguments are those of `rb.minimize`, and have passed `check_workers`. The answer is then `ledger.result()`.
    """
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one argument, got {callback!r}")
    driver = ledger.driver
    driver.slots = workers if workers > 1 else 0
    ledger.stopped = False
    ledger.settle()
    call = Call(driver.plan.problem, driver.seed)
    has_succeeded = len(ledger.successful_points()) > 0
    thread_check = ThreadCheck(call)

    def keep(finished: Finished) -> None:
        ledger.finish(finished.call_index, finished.outcome)
        if calls.is_python and finished.overlap.occurred and thread_check.could_want_repeat:
            ledger.note_unchecked(finished)
        dispatcher.note_end(finished.call_index)

    calls = Calls(call, keep, workers, executor, processes, has_succeeded)
    dispatcher = Dispatcher(calls)
    try:
        with (
            signals_raising(),
            contextlib.closing(calls),
            contextlib.closing(Background(dispatcher.pace)) as background,
            contextlib.closing(dispatcher),
            progress_bar(ledger, progress) as update_bar,
        ):
            for finished in ledger.unchecked() if calls.is_python else ():
                thread_check.observe(finished)
            _HostLoop(ledger, dispatcher, background, thread_check, callback, update_bar).run()
    finally:
        if thread_check.is_open and thread_check.overlapped:
            _warn_unchecked("the run ended before one of them could be repeated")


class _HostLoop:
    """One run of the loop. Besides the method's calls, it makes repeats of its own to test the simulator."""

    def __init__(
        self,
        ledger: Ledger,
        dispatcher: Dispatcher,
        background: Background,
        thread_check: ThreadCheck,
        callback: Callback | None,
        update_bar: Callable[[], None] | None,
    ) -> None:
        self.ledger = ledger
        self.driver = ledger.driver
        self.dispatcher = dispatcher
        self.calls = dispatcher.calls
        self.background = background
        self.thread_check = thread_check
        self.callback = callback
        self.update_bar = update_bar
        self.left_over = collections.deque(ledger.pending)  # These calls were issued by an earlier run.
        self.reported_calls = self.driver.calls
        self.streak: list[Finished] = []  # These are the latest calls, as far back as each has raised.
        self.patience = STREAK
        self.lone_repeat: int | None = None  # This is the index of the thread check's latest call.

    def run(self) -> None:
        while True:
            self._take_in_ended_calls()
            started = self._start_next_call()
            self._show_progress()
            if started:
                continue
            if not self.calls.running:
                break
            with self._waiting():
                self._wait_for_change()

    def _show_progress(self) -> None:
        if self.update_bar is not None:
            self.update_bar()

    def _waiting(self) -> contextlib.AbstractContextManager[None]:
        """A context for the time in which only calls run. A progress bar shows that much by itself."""
        return waiting_for(CALLING) if self.update_bar is None else contextlib.nullcontext()

    def _wait_for_change(self) -> None:
        """Return once a call has ended, or a cluster has grown."""
        capacity = self.calls.capacity
        while self.calls.capacity <= capacity:
            finished = self.calls.collect()
            if finished is not None:
                self._observe(finished)
                return

    def _take_in_ended_calls(self) -> None:
        """Bring the method up to date, including with the calls that end meanwhile."""
        while True:
            self.ledger.settle()
            self._stop_if_hopeless()
            self._report_to_callback()
            if not self.calls.has_ended_call:
                return
            self._wait_for_change()

    def _observe(self, finished: Finished) -> None:
        self.ledger.settle()
        if finished.outcome.raised:
            self.streak.append(finished)
            self._stop_if_outage()
        else:
            self.streak = []
            self.patience = STREAK
        if self.calls.is_python:
            self._check_threads(finished)

    def _report_to_callback(self) -> None:
        if self.callback is None or self.ledger.stopped or self.driver.calls == self.reported_calls:
            return
        self.reported_calls = self.driver.calls
        self.ledger.stopped = bool(self.callback(progress_of(self.driver)))
        if self.ledger.stopped:
            self.dispatcher.close()

    def _start_next_call(self) -> bool:
        """Start a call if one is due, and say whether one was."""
        if self.ledger.stopped:
            return False
        if len(self.calls.running) >= self.calls.capacity:
            return self._choose_call_ahead()
        if self.dispatcher.start_held():
            return True
        if self.thread_check.wants_repeat and self.ledger.calls_left() > 0:
            return self._start_lone_repeat()
        if self.left_over:
            return self._start_left_over()
        if self._must_hold_back_last_call():
            return False
        index = self._issue()
        if index is None:
            return False
        self._show_progress()
        self._start(index, self.ledger.pending[index])
        return True

    def _choose_call_ahead(self) -> bool:
        """While all the workers are busy, have a call ready for the first to finish, and say whether one was chosen.

        It is chosen without the result of that worker's call, so this is done only where the wait would be noticeable.
        """
        is_worthwhile = self.calls.capacity > 1 and self.dispatcher.pace.steps_hold_up_workers
        has_other_plans = self.thread_check.wants_repeat or self.left_over or self._must_hold_back_last_call()
        if not is_worthwhile or has_other_plans or self.dispatcher.holds_a_call:
            return False
        index = self._issue()
        if index is not None:
            self.dispatcher.hold(index, self.ledger.pending[index])
        return index is not None

    def _issue(self) -> int | None:
        began = time.monotonic()
        index = self.ledger.issue(self._outage_probe())
        self.dispatcher.pace.step_took(time.monotonic() - began)
        return index

    def _start(self, index: int, point: np.ndarray, key_index: int | None = None) -> None:
        calls_to_come = self.ledger.calls_left() + len(self.ledger.pending)
        self.background.expect(self.driver.jobs(), calls_to_come / self.calls.capacity)
        with self._waiting():
            self.dispatcher.start(index, point, key_index)

    def _start_left_over(self) -> bool:
        index = self.left_over.popleft()
        if index in self.ledger.pending:  # Another process may have told its outcome in the meantime.
            self._start(index, self.ledger.pending[index])
        return True

    def _must_hold_back_last_call(self) -> bool:
        """Whether the running calls may yet need the last call of the budget for their check."""
        may_overlap = bool(self.calls.running) and self.calls.may_share_process
        return may_overlap and self.thread_check.could_want_repeat and self.ledger.calls_left() == 1

    def _start_lone_repeat(self) -> bool:
        if self.calls.running:
            return False
        suspect = self.thread_check.suspect
        assert suspect is not None
        self.lone_repeat = self.ledger.issue(suspect.outcome.point)
        assert self.lone_repeat is not None
        self._start(self.lone_repeat, suspect.outcome.point, key_index=suspect.call_index)
        return True

    def _check_threads(self, finished: Finished) -> None:
        check = self.thread_check
        if not check.is_open:
            return
        if finished.call_index == self.lone_repeat:
            check.observe_repeat(finished.outcome, can_repeat_again=self.ledger.calls_left() > 0)
        else:
            check.observe(finished)
        if check.verdict in (Verdict.AGREES, Verdict.TOO_NOISY):
            self.ledger.clear_unchecked()
        if check.verdict is Verdict.TOO_NOISY:
            _warn_unchecked("the simulator is noisy and a repeat would differ in any case")
        if check.verdict is Verdict.DIFFERS:
            count = len(check.overlapped)
            self.ledger.set_aside(
                check.overlapped, f"{count} calls that disturbed one another in threads are set aside"
            )
            self.ledger.clear_unchecked()
            raise SimulatorError(
                f"the simulator is not safe in threads: {check.evidence()}. Its calls probably share state, such as a "
                f"solver's global model or a file. The {count} calls that overlapped are set aside. Use processes=True "
                "(--processes for the command) with files of its own for each call, or one worker. "
                "If the simulator is random, declare that with noise="
            )

    def _outage_probe(self) -> np.ndarray | None:
        """A point that succeeded before, if so many calls have raised since that it is time to repeat one."""
        if len(self.streak) < self.patience or self.ledger.calls_left() <= 0:
            return None
        successful = self.ledger.successful_points()
        if len(successful) == 0:
            return None
        self.patience *= 2
        return successful[-1]

    def _stop_if_hopeless(self) -> None:
        if self.driver.hopeless:
            _, first_cause = self.driver.errors[-self.driver.failures]
            message = f"all {self.driver.calls} simulator calls failed; the first with: {first_cause}"
            raise SimulatorError(message) from self.calls.first_exception

    def _stop_if_outage(self) -> None:
        if len(self.streak) <= STREAK:
            return
        successful = self.ledger.successful_points()
        if not any((successful == failed.outcome.point).all(axis=1).any() for failed in self.streak):
            return
        self.ledger.excuse([failed.call_index for failed in self.streak])
        raise SimulatorError(
            f"the simulator has stopped working: the last {len(self.streak)} calls failed, one of them at a point that "
            "had succeeded before. They are not held against their designs; go on once it is mended. "
            f"The last said: {self.streak[-1].outcome.error}"
        ) from self.calls.first_exception


def _warn_unchecked(reason: str) -> None:
    _log.warning(
        "Calls overlapped in threads, and they were not checked for shared state, since %s. "
        "Unless the simulator is safe in threads, use processes=True.",
        reason,
    )

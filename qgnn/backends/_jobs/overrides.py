"""Send requests together, although a subclass's ``execute`` takes them one at a time.

Such a method may cache, change or refuse a request, so nothing can be sent before it has called
``super().execute``. Each request's call therefore gets a thread, and is suspended there. When all
have got that far, the caller's thread sends what they asked for, and resumes them in order.

Only one call runs at a time. If that one stalls, it may be waiting for a lock that a suspended call
holds. The suspended ones are then answered, and from there on the backend takes requests singly.
"""

import contextvars
import logging
import threading
from collections import deque
from collections.abc import Callable, Sequence
from itertools import groupby, islice
from queue import Empty, SimpleQueue
from typing import Any

import torch
from torch import Tensor

from qgnn.backends._jobs.sender import Prepared, Sender
from qgnn.backends._request import Request

Execute = Callable[[Request], Tensor]
SenderFor = Callable[[Sequence[Request]], Sender]
_STALL_SECONDS, _MOST_THREADS = 5.0, 1000
_STALLED = (
    "A call of execute is slow, or waits for a lock that another call holds. So requests are now "
    "sent one by one. Override execute_many to send them together."
)
_log = logging.getLogger("qgnn.backends")


class _Abandoned(BaseException):
    """Unwinds a suspended call whose answer is no longer wanted."""


class Batcher:
    """Stands between a backend's ``execute_many`` and the ``execute`` of its base class."""

    def __init__(self) -> None:
        self.has_stalled = False

    def execute_many(
        self,
        execute: Execute,
        inherited: Execute,
        sender_for: SenderFor,
        requests: Sequence[Request],
        singly: bool,
    ) -> list[Tensor]:
        """Answer each request as ``execute`` does: ``singly``, or in ``inherited``'s own jobs."""
        if execute == inherited or self._current_call() is not None:
            return self.send(sender_for, requests)
        if singly or self.has_stalled or len(requests) < 2:
            return [execute(request) for request in requests]
        return _Scheduler(self, execute, sender_for, requests).answers()

    def send(self, sender_for: SenderFor, requests: Sequence[Request]) -> list[Tensor]:
        """Answer requests that have reached the base class."""
        sender = sender_for(requests)
        if (call := self._current_call()) is not None:
            return call.suspend(sender, requests)
        return sender.answers(map(sender.prepare, requests))

    def _current_call(self) -> "_Call | None":
        call = _SCOPE.call
        return call if call is not None and call.scheduler.batcher is self else None


class _Call(threading.Thread):
    """One call of ``execute``, with the context variables and the grad mode of its caller."""

    def __init__(self, scheduler: "_Scheduler", execute: Execute, request: Request) -> None:
        super().__init__(daemon=True)
        self.scheduler, self._execute, self._request = scheduler, execute, request
        self._variables = contextvars.copy_context()
        self._modes = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        self.replies = SimpleQueue[list[Tensor] | BaseException]()
        self.outcome: Any = None

    def run(self) -> None:
        is_inference, has_grad = self._modes
        _SCOPE.call = self
        try:
            with torch.inference_mode(is_inference), torch.set_grad_enabled(has_grad):
                self.outcome = self._variables.run(self._execute, self._request)
        except BaseException as error:
            self.outcome = error
        self.scheduler.events.put((self, None, ()))

    def suspend(self, sender: Sender, requests: Sequence[Request]) -> list[Tensor]:
        if self.scheduler.has_ended:
            raise _Abandoned
        self.scheduler.events.put((self, sender, requests))
        if isinstance(reply := self.replies.get(), BaseException):
            raise reply
        return reply


class _Scope(threading.local):
    """A thread that the call starts is outside its scope, and sends its requests by itself."""

    call: _Call | None = None


_SCOPE = _Scope()


class _Scheduler:
    """Each call is unstarted, running, waiting to be sent, answered but not resumed, or over."""

    def __init__(
        self,
        batcher: Batcher,
        execute: Execute,
        sender_for: SenderFor,
        requests: Sequence[Request],
    ) -> None:
        self.batcher, self._sender_for, self.has_ended = batcher, sender_for, False
        self.events = SimpleQueue[tuple[_Call, Sender | None, Sequence[Request]]]()
        self._calls = [_Call(self, execute, request) for request in requests]
        self._unstarted, self._running = deque(self._calls), set[_Call]()
        self._waiting: list[tuple[_Call, Sender, list[Prepared]]] = []
        self._answered = deque[tuple[_Call, list[Tensor] | Exception]]()

    def answers(self) -> list[Tensor]:
        try:
            while self._unstarted or self._running or self._waiting or self._answered:
                self._step()
        finally:
            self._end()
        return [call.outcome for call in self._calls]

    def _step(self) -> None:
        if self._answered:
            call, reply = self._answered.popleft()
            call.replies.put(reply)
            self._follow(call)
        elif self._waiting and not self._can_start_another():
            self._send_waiting()
        elif self._running:
            self._handle(*self.events.get())
        else:
            self._sender_at_start = self._sender_for(())
            (call := self._unstarted.popleft()).start()
            self._follow(call)

    def _can_start_another(self) -> bool:
        # A call that has changed the backend's settings may be about to change them back.
        has_same_settings = self._waiting[-1][1] == self._sender_at_start
        has_room = len(self._waiting) < _MOST_THREADS and not self.batcher.has_stalled
        return bool(self._unstarted) and has_same_settings and has_room

    def _follow(self, call: _Call) -> None:
        """Wait until ``call`` is suspended or over, or has stalled."""
        self._running.add(call)
        while call in self._running:
            is_holding_others_up = self._waiting or self._answered
            try:
                event = self.events.get(timeout=_STALL_SECONDS if is_holding_others_up else None)
            except Empty:
                self.batcher.has_stalled = True
                _log.warning(_STALLED)
                return
            self._handle(*event)

    def _handle(self, call: _Call, sender: Sender | None, requests: Sequence[Request]) -> None:
        """Take note that ``call`` has passed ``requests`` on, or without a sender has ended."""
        self._running.remove(call)
        if sender is None:
            if isinstance(call.outcome, BaseException):
                raise call.outcome
            return
        try:
            self._waiting.append((call, sender, [*map(sender.prepare, requests)]))
        except Exception as error:
            self._answered.append((call, error))

    def _send_waiting(self) -> None:
        waiting, self._waiting = self._waiting, []
        for sender, group in groupby(waiting, key=lambda each: each[1]):
            calls = [(call, parts) for call, _, parts in group]
            try:
                answers = iter(sender.answers(part for _, parts in calls for part in parts))
            except Exception as error:
                self._answered += [(call, error) for call, _ in calls]
            else:
                self._answered += [(call, [*islice(answers, len(parts))]) for call, parts in calls]

    def _end(self) -> None:
        """Let every call that is under way finish, with its answer if that has been paid for."""
        self.has_ended, answers = True, dict(self._answered)
        for call in filter(_Call.is_alive, self._calls):
            call.replies.put(answers.get(call, _Abandoned()))
            call.join(_STALL_SECONDS)

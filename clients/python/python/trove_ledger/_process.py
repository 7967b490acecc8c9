"""What the blocking and the asyncio API share: connecting, closing, the log, forks and the exit."""

from __future__ import annotations

import atexit
import logging
import os
import signal
import socket
import threading
from collections.abc import Mapping
from datetime import timedelta
from typing import Protocol, TypeVar
from weakref import WeakSet

from . import _native
from .errors import ClosedError

_LEVELS = {"ERROR": logging.ERROR, "WARN": logging.WARNING}
_MAX_LINE_BYTES = 4096
_logger = logging.getLogger("trove_ledger")
_logger.addHandler(logging.NullHandler())
_has_log = False
_lock = threading.RLock()


class _Closable(Protocol):
    def close(self) -> None: ...


_T = TypeVar("_T", bound=_Closable)


class Family:
    """The native objects that are closed together, with all that was made from them."""

    def __init__(self, parent: Family | None) -> None:
        self._members: WeakSet[_Closable] = WeakSet()
        self._parent = parent
        if parent is not None:
            parent.add(self)

    def add(self, member: _T) -> _T:
        with _lock:
            self._members.add(member)
        return member

    def close(self) -> None:
        with _lock:
            members = list(self._members)
        for member in members:
            member.close()


everything = Family(None)


def is_interruption(kind: type[BaseException] | None) -> bool:
    """Ctrl-C, a cancelled task and the like, which should not have to wait for the server."""
    return kind is not None and not issubclass(kind, Exception)


def as_text(server: str | None, settings: Mapping[str, object]) -> list[tuple[str, str]]:
    def text(value: object) -> str:
        if isinstance(value, timedelta):
            return f"{value // timedelta(microseconds=1)}us"
        return os.fsdecode(value) if isinstance(value, bytes | os.PathLike) else str(value)

    given = {**settings, "server": server}
    return [(name, text(value)) for name, value in given.items() if value is not None]


def connect(settings: list[tuple[str, str]]) -> _native.Call[_native.Client]:
    global _has_log
    # The threads that start here inherit this mask. If one of them took a signal, the main thread
    # would not wake up to handle it.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        with _lock:
            if not _has_log:
                lines = socket.socket(fileno=_native.open_log())
                lines.setblocking(True)
                threading.Thread(
                    target=_log, args=[lines], name="trove-ledger log", daemon=True
                ).start()
                _has_log = True
        return _native.connect(settings)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _log(lines: socket.socket) -> None:
    while True:
        level, _, message = lines.recv(_MAX_LINE_BYTES).decode(errors="replace").partition(" ")
        _logger.log(_LEVELS.get(level, logging.INFO), "%s", message)


def _in_child() -> None:
    global _has_log, _lock
    _native.forked()
    _has_log, _lock = False, threading.RLock()


def _at_exit() -> None:
    # Daemon threads that still make calls are about to get ClosedError, which needs no traceback.
    report = threading.excepthook
    threading.excepthook = lambda it: None if it.exc_type is ClosedError else report(it)
    everything.close()
    _native.drain(is_exit=True)


os.register_at_fork(after_in_child=_in_child)
atexit.register(_at_exit)

"""Awaiting native calls on an asyncio loop."""

import asyncio
from itertools import count
from typing import TypeVar
from weakref import WeakKeyDictionary

from . import _native

_T = TypeVar("_T")
_numbers = count()


class _Waiters:
    """The calls of one loop that cannot go on yet."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.doorbell = _native.Doorbell()
        self.futures: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self.doorbell.fileno(), self._wake)

    def _wake(self) -> None:
        for number in self.doorbell.answer():
            future = self.futures.get(number)
            if future is not None and not future.done():
                future.set_result(None)


_waiters: WeakKeyDictionary[asyncio.AbstractEventLoop, _Waiters] = WeakKeyDictionary()


async def result_of(call: "_native.Call[_T]") -> _T:
    loop, number = asyncio.get_running_loop(), next(_numbers)
    waiters = _waiters.get(loop) or _waiters.setdefault(loop, _Waiters(loop))
    try:
        while (result := call.poll(waiters.doorbell, number)) is None:
            waiters.futures[number] = loop.create_future()
            await waiters.futures[number]
        return result[0]
    finally:
        waiters.futures.pop(number, None)
        call.cancel()

"""The same API under asyncio.

    import trove_ledger.aio

    async with await trove_ledger.aio.connect("127.0.0.1:7734") as client:
        grant = await client.ledger("default").allocate_one()

If a task is cancelled in an allocation or a claim, its handles are freed in the background.
"""

from __future__ import annotations

import asyncio
from datetime import timedelta
from ipaddress import IPv4Address, IPv6Address
from typing import TYPE_CHECKING

from . import _blocking, _native, _process
from ._events import result_of
from ._native import Grant, Keyring
from ._values import (
    Binding,
    Extent,
    Found,
    Grants,
    Handles,
    Reconciled,
    Resolution,
    Scope,
    Settings,
    Standing,
    Stats,
)

__all__ = ["Client", "Ledger", "Owner", "Pool", "connect"]

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack


async def connect(server: str | None = None, **settings: Unpack[Settings]) -> Client:
    given = _process.as_text(server, settings)
    return Client(await result_of(_process.connect(given)), given)


class Client:
    def __init__(self, native: _native.Client, settings: list[tuple[str, str]]) -> None:
        self._family = _process.Family(_process.everything)
        self._native = self._family.add(native)
        self._settings = settings

    @property
    def store_id(self) -> str:
        return self._native.store_id()

    def ledger(self, name: str = "default") -> Ledger:
        return Ledger(self._native.ledger(name), self._family)

    async def keys(self) -> Keyring:
        return await result_of(self._native.keys())

    def reload(self, **settings: Unpack[Settings]) -> None:
        self._native.reload(self._settings + _process.as_text(None, settings))

    async def close(self) -> None:
        self._family.close()
        await asyncio.to_thread(_native.drain, is_exit=False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


class Ledger:
    def __init__(self, native: _native.Ledger, family: _process.Family) -> None:
        self._family = family
        self._native = family.add(native)

    @property
    def name(self) -> str:
        return self._native.name()

    def with_timeout(self, timeout: timedelta) -> Ledger:
        return Ledger(self._native.with_timeout(timeout), self._family)

    async def ensure(self, ranges: Handles, *, reuse_delay: timedelta | None = None) -> None:
        await result_of(self._native.ensure(ranges, reuse_delay))

    async def allocate_one(self) -> Grant:
        return await result_of(self._native.allocate_one())

    async def allocate(
        self, count: int, *, within: Handles = (), partial: bool = False, align: int | None = None
    ) -> list[Grant]:
        return await result_of(self._native.allocate(count, within, partial, align))

    async def claim(self, handles: Handles) -> list[Grant]:
        return await result_of(self._native.claim(handles))

    async def free(self, grants: Grants) -> int:
        return await result_of(self._native.free(grants))

    async def free_if_held(self, grants: Grants) -> int:
        return await result_of(self._native.free_if_held(grants))

    async def free_any_generation(self, handles: Handles) -> int:
        return await result_of(self._native.free_any_generation(handles))

    async def transfer(self, handles: Handles, to: str | None) -> int:
        return await result_of(self._native.transfer(handles, to))

    async def resolve(self, handle: int) -> Resolution:
        return await result_of(self._native.resolve(handle))

    async def stats(self) -> Stats:
        return await result_of(self._native.stats())

    def pool(
        self,
        *,
        min_block: int = 16,
        max_block: int = 65_536,
        lasts: timedelta = timedelta(seconds=1),
        within: Handles = (),
    ) -> Pool:
        return Pool(self._native.pool(min_block, max_block, lasts, within), self._family)

    async def start_owner(self, name: str, *, lease: timedelta | None = None) -> Owner:
        return Owner(await result_of(self._native.start_owner(name, lease)), self._family)

    async def get_or_allocate(
        self,
        key: bytes | str,
        *,
        value: bytes | str = b"",
        parent: Grant | int | None = None,
        acquire: bool = False,
    ) -> Found:
        return await result_of(self._native.get_or_allocate(key, value, parent, acquire))

    async def bind(
        self,
        handle: Grant | int,
        *,
        key: bytes | str | None = None,
        value: bytes | str | None = None,
        parent: Grant | int | None = None,
        no_parent: bool = False,
    ) -> None:
        await result_of(self._native.bind(handle, key, value, parent, no_parent))

    async def binding(self, handle: Grant | int) -> Binding:
        return await result_of(self._native.binding(handle))

    async def look_up(self, key: bytes | str) -> Binding | None:
        return await result_of(self._native.look_up(key))

    async def bindings(self, *, owner: str | None = None) -> list[Binding]:
        return await result_of(self._native.bindings(owner))

    async def acquire(self, handle: Grant | int) -> int:
        return await result_of(self._native.acquire(handle))

    async def release(self, handle: Grant | int) -> int:
        return await result_of(self._native.release(handle))

    async def issue_token(
        self, grant: Grant, *, export: str | None = None, key_id: int | None = None
    ) -> bytes:
        return await result_of(self._native.issue_token(grant, export, key_id))

    async def verify_token(
        self,
        token: bytes,
        *,
        presenter: str | IPv4Address | IPv6Address | None = None,
        write: bool = False,
    ) -> Grant:
        return await result_of(self._native.verify_token(token, presenter, write))

    async def token_scope(self, *, export: str | None = None) -> Scope:
        return await result_of(self._native.token_scope(export))


class Owner:
    def __init__(self, native: _native.Owner, family: _process.Family) -> None:
        self._family = _process.Family(family)
        self._native = self._family.add(native)
        self._ledger = Ledger(native.ledger(), self._family)

    @property
    def ledger(self) -> Ledger:
        return self._ledger

    @property
    def incarnation(self) -> int:
        return self._native.incarnation()

    @property
    def standing(self) -> Standing:
        return Standing(self._native.standing())

    async def reconcile(self, in_use: Handles, *, dry_run: bool = False) -> Reconciled:
        return await result_of(self._native.reconcile(in_use, dry_run))

    async def take_over(self, handles: Handles) -> list[Extent]:
        return await result_of(self._native.take_over(handles))

    async def grants(self) -> list[Grant]:
        return await result_of(self._native.grants())

    async def wait_until_lost(self) -> None:
        await result_of(self._native.wait_until_lost())

    async def renew(self) -> None:
        await result_of(self._native.renew())

    async def release_all(self) -> int:
        return await result_of(self._native.release_all())

    async def close(self) -> None:
        self._family.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


class Pool:
    def __init__(self, native: _native.Pool, family: _process.Family) -> None:
        self._family = family
        self._native = family.add(native)

    async def take(self) -> Grant:
        return self._native.try_take() or await result_of(self._native.take())

    def try_take(self) -> Grant | None:
        return self._native.try_take()

    async def reserve(self, count: int) -> None:
        await result_of(self._native.reserve(count))

    def put_back(self, grants: Grants) -> None:
        self._native.put_back(grants)

    @property
    def in_stock(self) -> int:
        return self._native.in_stock()

    async def close(self) -> None:
        try:
            if (call := self._native.free_stock()) is not None:
                await result_of(call)
        finally:
            self._native.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if _process.is_interruption(kind):
            self._native.close()
        else:
            await self.close()


def _copy_docstrings() -> None:
    for name in __all__:
        own, twin = globals()[name], getattr(_blocking, name)
        own.__doc__ = twin.__doc__
        for member, value in vars(own).items():
            if not member.startswith("_"):
                value.__doc__ = getattr(twin, member).__doc__


_copy_docstrings()

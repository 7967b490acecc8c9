"""The API for programs that are not async."""

from __future__ import annotations

from datetime import timedelta
from ipaddress import IPv4Address, IPv6Address
from typing import TYPE_CHECKING

from . import _native, _process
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

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack


def connect(server: str | None = None, **settings: Unpack[Settings]) -> Client:
    """Connects to "HOST:PORT", or to a cluster's members with commas between.

    What is not given comes from the `TROVE_LEDGER_` variables, and then from the `[client]` table of
    the configuration file. `Settings` has the names.
    """
    given = _process.as_text(server, settings)
    return Client(_process.connect(given).wait(), given)


class Client:
    """A connection to one store, which restores itself when it breaks. Get it from `connect`.

    Calls are retried until their timeout, and no retry makes a change twice. It and all that is made
    from it may be shared between threads.
    """

    def __init__(self, native: _native.Client, settings: list[tuple[str, str]]) -> None:
        self._family = _process.Family(_process.everything)
        self._native = self._family.add(native)
        self._settings = settings

    @property
    def store_id(self) -> str:
        """Save it, and pass it as `expected_store`, to notice a store that has been replaced."""
        return self._native.store_id()

    def ledger(self, name: str = "default") -> Ledger:
        """The ledger of this name. Whether it exists shows at the first call."""
        return Ledger(self._native.ledger(name), self._family)

    def keys(self) -> Keyring:
        """The store's secret keys, to sign and check tokens with no call."""
        return self._native.keys().wait()

    def reload(self, **settings: Unpack[Settings]) -> None:
        """Reads the certificates and the bearer token again, with any of these settings changed."""
        self._native.reload(self._settings + _process.as_text(None, settings))

    def close(self) -> None:
        """Closes it with its ledgers, owners and pools. Calls that have begun go on.

        It waits up to a second for unused handles to be given back. The same is done at exit.
        """
        self._family.close()
        _native.drain(is_exit=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Ledger:
    """One ledger of a store. Small allocations and frees that are made at once are merged."""

    def __init__(self, native: _native.Ledger, family: _process.Family) -> None:
        self._family = family
        self._native = family.add(native)

    @property
    def name(self) -> str:
        """The ledger's name."""
        return self._native.name()

    def with_timeout(self, timeout: timedelta) -> Ledger:
        """The same ledger, with another timeout for each call."""
        return Ledger(self._native.with_timeout(timeout), self._family)

    def ensure(self, ranges: Handles, *, reuse_delay: timedelta | None = None) -> None:
        """Makes sure that the ledger exists, covers these ranges, and has this delay if one is given.

        Only what differs is changed, and only that needs the admin role.
        """
        self._native.ensure(ranges, reuse_delay).wait()

    def allocate_one(self) -> Grant:
        """Allocates one handle."""
        return self._native.allocate_one().wait()

    def allocate(
        self, count: int, *, within: Handles = (), partial: bool = False, align: int | None = None
    ) -> list[Grant]:
        """Allocates `count` handles or none, or with `partial` as many as there are.

        With `align` they are one block, which starts at a multiple of that power of two.
        """
        return self._native.allocate(count, within, partial, align).wait()

    def claim(self, handles: Handles) -> list[Grant]:
        """Allocates exactly these handles, all of which must be free."""
        return self._native.claim(handles).wait()

    def free(self, grants: Grants) -> int:
        """Frees all of these handles or none, and returns how many there were."""
        return self._native.free(grants).wait()

    def free_if_held(self, grants: Grants) -> int:
        """Frees those that are still held, and skips the others. So it can be repeated later."""
        return self._native.free_if_held(grants).wait()

    def free_any_generation(self, handles: Handles) -> int:
        """Like `free`, but it also takes a handle from whoever has allocated it since."""
        return self._native.free_any_generation(handles).wait()

    def transfer(self, handles: Handles, to: str | None) -> int:
        """Gives all of these handles or none to another owner, or with `None` to no owner."""
        return self._native.transfer(handles, to).wait()

    def resolve(self, handle: int) -> Resolution:
        """Where a handle is now."""
        return self._native.resolve(handle).wait()

    def stats(self) -> Stats:
        """The ledger's statistics."""
        return self._native.stats().wait()

    def pool(
        self,
        *,
        min_block: int = 16,
        max_block: int = 65_536,
        lasts: timedelta = timedelta(seconds=1),
        within: Handles = (),
    ) -> Pool:
        """A pool, whose blocks are sized to last this long at the recent rate."""
        return Pool(self._native.pool(min_block, max_block, lasts, within), self._family)

    def start_owner(self, name: str, *, lease: timedelta | None = None) -> Owner:
        """Begins a new incarnation of an owner. The server refuses the older ones from now on.

        A lease, of at least a second, is renewed in the background until the owner is closed. When
        it runs out, **all** of the owner's handles are freed.
        """
        return Owner(self._native.start_owner(name, lease).wait(), self._family)

    def get_or_allocate(
        self,
        key: bytes | str,
        *,
        value: bytes | str = b"",
        parent: Grant | int | None = None,
        acquire: bool = False,
    ) -> Found:
        """The handle that has this key. If there is none, one is allocated and bound in one step.

        `acquire` adds a reference to one that is not new. If this is interrupted, the handle stays.
        """
        return self._native.get_or_allocate(key, value, parent, acquire).wait()

    def bind(
        self,
        handle: Grant | int,
        *,
        key: bytes | str | None = None,
        value: bytes | str | None = None,
        parent: Grant | int | None = None,
        no_parent: bool = False,
    ) -> None:
        """Sets a handle's key, value and parent, each if given. An empty key removes the key."""
        self._native.bind(handle, key, value, parent, no_parent).wait()

    def binding(self, handle: Grant | int) -> Binding:
        """What is attached to a handle, which must be allocated."""
        return self._native.binding(handle).wait()

    def look_up(self, key: bytes | str) -> Binding | None:
        """The binding that has this key, if any."""
        return self._native.look_up(key).wait()

    def bindings(self, *, owner: str | None = None) -> list[Binding]:
        """Every binding, or those of one owner, lowest handle first."""
        return self._native.bindings(owner).wait()

    def acquire(self, handle: Grant | int) -> int:
        """Adds a reference to a handle, which starts with one. Returns how many it has."""
        return self._native.acquire(handle).wait()

    def release(self, handle: Grant | int) -> int:
        """Drops a reference, and frees the handle with the last. Returns how many are left."""
        return self._native.release(handle).wait()

    def issue_token(
        self, grant: Grant, *, export: str | None = None, key_id: int | None = None
    ) -> bytes:
        """Has the server sign one handle. The token has 32 bytes, and the second is its key's id."""
        return self._native.issue_token(grant, export, key_id).wait()

    def verify_token(
        self,
        token: bytes,
        *,
        presenter: str | IPv4Address | IPv6Address | None = None,
        write: bool = False,
    ) -> Grant:
        """The handle of a token, if the client at `presenter` may use it.

        It raises `TokenForgedError`, `TokenStaleError` or `TokenDeniedError`.
        """
        return self._native.verify_token(token, presenter, write).wait()

    def token_scope(self, *, export: str | None = None) -> Scope:
        """What the tokens of this ledger and export carry. It never changes."""
        return self._native.token_scope(export).wait()


class Owner:
    """One incarnation of an owner of handles, such as one run of a node."""

    def __init__(self, native: _native.Owner, family: _process.Family) -> None:
        self._family = _process.Family(family)
        self._native = self._family.add(native)
        self._ledger = Ledger(native.ledger(), self._family)

    @property
    def ledger(self) -> Ledger:
        """The ledger, with every change made as this owner. Make the owner's pools from it."""
        return self._ledger

    @property
    def incarnation(self) -> int:
        """The number of this incarnation."""
        return self._native.incarnation()

    @property
    def standing(self) -> Standing:
        """Whether it may use its handles. This makes no call."""
        return Standing(self._native.standing())

    def reconcile(self, in_use: Handles, *, dry_run: bool = False) -> Reconciled:
        """Frees what the owner held when it was started, but for `in_use`.

        Gather that after the start. Handles that the owner has got since are never freed. After a
        failure, repeat it with the same handles.
        """
        return self._native.reconcile(in_use, dry_run).wait()

    def take_over(self, handles: Handles) -> list[Extent]:
        """Claims those of these handles that are free, and takes those with no owner.

        It is for objects that are older than the ledger, and returns what it got. It passes over
        handles that wait out the reuse delay: keep them out of use, and ask again.
        """
        return self._native.take_over(handles).wait()

    def grants(self) -> list[Grant]:
        """The owner's handles, lowest first, with the stock of its pools."""
        return self._native.grants().wait()

    def wait_until_lost(self) -> None:
        """Waits until the standing is not good, and raises why.

        With a lease, that is no later than the server frees the handles, even if it is out of reach.
        """
        self._native.wait_until_lost().wait()

    def renew(self) -> None:
        """Renews the lease now. With none, it checks that this is the running incarnation."""
        self._native.renew().wait()

    def release_all(self) -> int:
        """Frees all of the owner's handles, which ends the incarnation. Returns their number."""
        return self._native.release_all().wait()

    def close(self) -> None:
        """Closes it with its pools. The owner keeps its handles, until any lease runs out."""
        self._family.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Pool:
    """Hands out single handles from blocks that it fetches in the background.

    A crash never repeats a handle. It strands the stock, until the pool's owner starts again and
    reconciles. An owner's pool gives nothing unless its standing is good.
    """

    def __init__(self, native: _native.Pool, family: _process.Family) -> None:
        self._family = family
        self._native = family.add(native)

    def take(self) -> Grant:
        """One handle. This waits only when the stock is empty."""
        return self._native.try_take() or self._native.take().wait()

    def try_take(self) -> Grant | None:
        """One handle if there is one in stock. It never waits, and starts any refill that is due."""
        return self._native.try_take()

    def reserve(self, count: int) -> None:
        """Waits until `count` handles are in stock. They are for whoever takes them first."""
        self._native.reserve(count).wait()

    def put_back(self, grants: Grants) -> None:
        """Returns handles of this pool, each only once.

        Nothing may have stored or shown them, since they skip the reuse delay.
        """
        self._native.put_back(grants)

    @property
    def in_stock(self) -> int:
        """How many handles are in stock."""
        return self._native.in_stock()

    def close(self) -> None:
        """Frees the stock. If that fails or is interrupted, the rest is freed in the background."""
        try:
            if (call := self._native.free_stock()) is not None:
                call.wait()
        finally:
            self._native.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if _process.is_interruption(kind):
            self._native.close()
        else:
            self.close()

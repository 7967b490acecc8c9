"""What calls take and return."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from enum import Enum
from os import PathLike
from typing import NamedTuple, TypeAlias, TypedDict

from ._native import Grant


class Settings(TypedDict, total=False):
    """How to connect. The first nine are as on the command line, and have its variables."""

    timeout: timedelta
    """For each call with its retries: 30 s by default, and at most 9 minutes."""
    config: str | PathLike[str]
    bearer_token: str
    bearer_token_file: str | PathLike[str]
    tls: bool
    tls_ca: str | PathLike[str]
    tls_client_cert: str | PathLike[str]
    tls_client_key: str | PathLike[str]
    tls_server_name: str
    environment: bool
    """`False` reads no variable."""
    wait_for_server: bool
    """Keeps trying to connect until the timeout."""
    expected_store: str
    """Refuses any store but the one with this id."""
    busy_poll: timedelta
    """How long to poll for a reply while many calls are merged."""


class Extent(NamedTuple):
    """The handles from `first` to `last`, both included."""

    first: int
    last: int


Handles: TypeAlias = Grant | Extent | Iterable[Grant | tuple[int, int] | int]
"""Grants, or extents and handles, which match any generation."""
Grants: TypeAlias = Grant | Iterable[Grant]


class State(Enum):
    """Where a handle is."""

    OUTSIDE = "outside"
    """The ledger does not cover it."""
    FREE = "free"
    ALLOCATED = "allocated"
    RECENTLY_FREED = "recently freed"
    """It is free again after the next rotation."""
    OVERFLOW = "overflow"
    """It is free again one rotation later."""


class Standing(Enum):
    """Whether an owner may use its handles, as far as this client knows."""

    GOOD = "good"
    IN_DOUBT = "in doubt"
    """No renewal was answered for a whole term. It turns good again if the server was only down."""
    LOST = "lost"
    """The server has refused it, or it is closed or of another process. Start it again."""


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """What the ledger knows of one handle."""

    state: State
    generation: int | None
    owner: str | None
    reserved: bool
    """Whether only a claim can take it."""


@dataclass(frozen=True, kw_only=True)
class Reconciled:
    """What reconciling did. Each list is cut off at 1,024 more extents than `in_use` has."""

    freed: int
    """How many handles the owner held and did not use."""
    freed_extents: list[Extent]
    missing: int
    """How many it uses and does not hold with that generation. It must stop using them."""
    missing_extents: list[Extent]


class Found(NamedTuple):
    """The handle that has a key, and whether this call allocated it."""

    grant: Grant
    created: bool


@dataclass(frozen=True, kw_only=True)
class Binding:
    """What is attached to an allocated handle."""

    grant: Grant
    key: bytes
    value: bytes
    parent: Grant | None
    references: int
    owner: str | None


class Scope(NamedTuple):
    """The numbers of the ledger that a token belongs to, and of its export."""

    ledger: int
    export: int | None


class Claims(NamedTuple):
    """What a token says. Compare it with `Ledger.token_scope`, and with the object's grant."""

    scope: Scope
    grant: Grant


@dataclass(frozen=True, kw_only=True)
class Stats:
    """A ledger's statistics."""

    total: int
    """The handles of the ledger, which the next five add up to."""
    free: int
    """Those that can be allocated now."""
    allocated: int
    """Those that someone holds."""
    recently_freed: int
    """Those that are free again after the next rotation."""
    overflow: int
    """Those that are free again one rotation later."""
    reserved: int
    """Those that only a claim can take, and that are neither allocated nor waiting."""
    largest_free_block: int | None
    """The most adjacent handles that are free. `None` from a server of release 0.1."""
    allocated_total: int
    """Handles allocated over the ledger's life."""
    freed_total: int
    """Handles freed over the ledger's life."""
    allocation_rate: float
    """Handles allocated per second, over the last minute."""
    free_rate: float
    """Handles freed per second, over the last minute."""
    seconds_to_exhaustion: float | None
    """The time until no handle is free at these rates, or `None` for never."""
    reuse_delay: timedelta
    """How long a freed handle waits at least."""
    generation: int
    """What the next allocation is stamped with."""
    owners: int
    """How many owners it has."""
    owned: int
    """The allocated handles that have an owner."""
    bindings: int
    """The handles with a key, a value, a parent or several references."""
    paused: bool
    """Whether it is paused, after a restore or during an import."""
    importing: bool
    """Whether that is because its import is not whole."""

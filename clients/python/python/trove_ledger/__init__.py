"""The client of trove-ledger, a durable allocator of 64-bit object handles.

    import trove_ledger
    ledger = trove_ledger.connect("127.0.0.1:7734").ledger("default")
    grant = ledger.allocate_one()
    with ledger.pool() as pool:
        print(grant.handle, pool.take().handle)

`trove_ledger.aio` has the same under asyncio, and `trove_ledger.errors` the exceptions. Waiting
releases the GIL. If Ctrl-C interrupts an allocation or a claim, its handles are freed in the
background. A forked child cannot use its parent's objects, and may connect anew. Outages and
failures in the background go to the logger "trove_ledger".
"""

from . import errors
from ._blocking import Client, Ledger, Owner, Pool, connect
from ._native import Grant, Keyring
from ._values import (
    Binding,
    Claims,
    Extent,
    Found,
    Grants,
    Handles,
    Reconciled,
    Resolution,
    Scope,
    Settings,
    Standing,
    State,
    Stats,
)
from .errors import Error

__all__ = [
    "Binding",
    "Claims",
    "Client",
    "Error",
    "Extent",
    "Found",
    "Grant",
    "Grants",
    "Handles",
    "Keyring",
    "Ledger",
    "Owner",
    "Pool",
    "Reconciled",
    "Resolution",
    "Scope",
    "Settings",
    "Standing",
    "State",
    "Stats",
    "connect",
    "errors",
]

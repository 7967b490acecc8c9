"""The Python side of `cargo bench --bench clients`. It prints how many handles a second it got.

load.py HOST:PORT pool|calls|grpcio 1 SECONDS
"""

import sys
import time
import uuid
from collections.abc import Callable

import trove_ledger


def stock_call(address: str) -> Callable[[], object]:
    """With a request id, which makes it as safe to retry as the package's."""
    import grpc
    from trove.ledger.v1.ledger_pb2 import AllocateRequest
    from trove.ledger.v1.ledger_pb2_grpc import LedgerServiceStub

    stub = LedgerServiceStub(grpc.insecure_channel(address))
    return lambda: stub.Allocate(AllocateRequest(count=1, request_id=uuid.uuid4().hex))


def main(address: str, work: str, _callers: str, seconds: str) -> None:
    if work == "grpcio":
        take = stock_call(address)
    else:
        ledger = trove_ledger.connect(address).ledger()
        take = ledger.pool().take if work == "pool" else ledger.allocate_one
    take()
    takes_per_look_at_the_clock = range(4096 if work == "pool" else 1)
    start, count = time.monotonic(), 0
    while time.monotonic() - start < float(seconds):
        for _ in takes_per_look_at_the_clock:
            take()
        count += len(takes_per_look_at_the_clock)
    print(count / (time.monotonic() - start))


main(*sys.argv[1:])

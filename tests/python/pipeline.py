"""Sends changes with request ids down one Pipeline, as any grpcio program would, and checks them.

Usage: pipeline.py HOST:PORT COUNT [gzip]. It prints "started" after the first reply.
"""

import pathlib
import sys

import grpc

sys.path.insert(0, str(pathlib.Path(__file__).parents[2] / "examples/python"))

from trove.ledger.v1 import ledger_pb2, ledger_pb2_grpc

address, count = sys.argv[1], int(sys.argv[2])
compression = grpc.Compression.Gzip if "gzip" in sys.argv[3:] else None
changes = (
    ledger_pb2.PipelineRequest(
        allocate=ledger_pb2.AllocateRequest(count=1, request_id=f"{number:0128x}")
    )
    for number in range(count)
)
handles = set()
with grpc.insecure_channel(address, compression=compression) as channel:
    stub = ledger_pb2_grpc.LedgerServiceStub(channel)
    for reply in stub.Pipeline(changes, timeout=3600):
        if not handles:
            print("started", flush=True)
        handles.add(reply.allocate.grants[0].first)
print(len(handles), "handles")

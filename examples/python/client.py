"""Calls trove-ledger with stock grpcio: allocate, retry, sign, free and read statistics.

pip install -r examples/python/requirements.txt
examples/python/generate.sh
python3 examples/python/client.py
"""

import argparse
import json
import uuid
from pathlib import Path

import grpc
from google.rpc import error_details_pb2
from grpc_status import rpc_status

from trove.ledger.v1 import ledger_pb2 as pb
from trove.ledger.v1.ledger_pb2_grpc import LedgerServiceStub

# grpcio retries the very same request, and its request id makes that safe for a change.
SERVICE_CONFIG = {
    "methodConfig": [
        {
            "name": [{"service": "trove.ledger.v1.LedgerService"}],
            "timeout": "30s",
            "retryPolicy": {
                "maxAttempts": 5,
                "initialBackoff": "0.2s",
                "maxBackoff": "2s",
                "backoffMultiplier": 2,
                "retryableStatusCodes": ["UNAVAILABLE"],
            },
        }
    ]
}


def connect(server: str, tls_ca: Path | None, token_file: Path | None) -> grpc.Channel:
    options = [("grpc.service_config", json.dumps(SERVICE_CONFIG))]
    if tls_ca is None:
        return grpc.insecure_channel(server, options)
    credentials = grpc.ssl_channel_credentials(tls_ca.read_bytes())
    if token_file is not None:
        bearer = grpc.access_token_call_credentials(token_file.read_text("utf-8-sig").strip())
        credentials = grpc.composite_channel_credentials(credentials, bearer)
    return grpc.secure_channel(server, credentials, options)


def reason(error: grpc.RpcError) -> str:
    """The name of the refusal's ErrorReason. Empty if the server did not make the error."""
    status = rpc_status.from_call(error) if isinstance(error, grpc.Call) else None
    info = error_details_pb2.ErrorInfo()
    if status is not None:
        for detail in status.details:
            detail.Unpack(info)
    return info.reason


def show_a_life(ledger: LedgerServiceStub) -> None:
    request = pb.AllocateRequest(count=1, with_tokens=True, request_id=uuid.uuid4().hex)
    reply = ledger.Allocate(request)
    grant = reply.grants[0]
    print(f"allocated {grant.first}, generation {grant.generation}")
    if ledger.Allocate(request) == reply:
        print("a retry got the same handle")

    def verdict() -> str:
        verified = ledger.VerifyToken(pb.VerifyTokenRequest(token=reply.tokens[0]))
        return pb.Verdict.Name(verified.verdict)

    print(f"its token is {verdict()}")
    ledger.Free(pb.FreeRequest(grants=[grant], request_id=uuid.uuid4().hex))
    print(f"after the free it is {verdict()}")
    try:
        ledger.Free(pb.FreeRequest(grants=[grant], request_id=uuid.uuid4().hex))
    except grpc.RpcError as error:
        print(f"a second free is refused: {reason(error)}")

    stats = ledger.GetStats(pb.GetStatsRequest())
    waiting = stats.recently_freed.handles + stats.overflow.handles
    print(f"{waiting} of {stats.total} handles wait out the reuse delay")


def main() -> None:
    parser = argparse.ArgumentParser(description="Go through one handle's life.")
    parser.add_argument("--server", default="127.0.0.1:7734")
    parser.add_argument("--tls-ca", type=Path)
    parser.add_argument("--bearer-token-file", type=Path, help="needs --tls-ca")
    arguments = parser.parse_args()
    if arguments.bearer_token_file and not arguments.tls_ca:
        parser.error("grpcio sends a bearer token only over TLS; give --tls-ca")
    try:
        with connect(arguments.server, arguments.tls_ca, arguments.bearer_token_file) as channel:
            show_a_life(LedgerServiceStub(channel))
    except grpc.RpcError as error:
        raise SystemExit(f"error: {error.code().name}: {error.details()}") from error
    except OSError as error:
        raise SystemExit(f"error: {error}") from error


if __name__ == "__main__":
    main()

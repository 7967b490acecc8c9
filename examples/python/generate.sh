#!/usr/bin/env bash
# Generates the messages, the stub and their types beside client.py.
set -euo pipefail
cd "$(dirname "$0")"
python3 -m grpc_tools.protoc -I ../../proto trove/ledger/v1/ledger.proto \
    --python_out=. --grpc_python_out=. --mypy_out=quiet:. --mypy_grpc_out=quiet:.

"""A server for each test. LEDGER_PROGRAM names the program."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest

import trove_ledger

PATIENCE = 120

for variable in [name for name in os.environ if name.startswith("TROVE_")]:
    del os.environ[variable]


def eventually(is_so):
    deadline = time.monotonic() + PATIENCE
    while not is_so():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)


class Server:
    """Its ledger has 1 to 100,000, and allocates the lowest first."""

    def __init__(self, folder):
        flags = "--listen 127.0.0.1:0 --ranges 1-100000 --order lowest-first --data-dir"
        command = [os.environ["LEDGER_PROGRAM"], "serve", *flags.split(), folder]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        self.address = next(it for it in self.process.stderr if "listening on" in it).split()[-1]
        self.scripts = []

    def run(self, *words):
        subprocess.run([os.environ["LEDGER_PROGRAM"], *words, "--server", self.address], check=True)

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        threads = Path(f"/proc/{self.process.pid}/task")
        eventually(lambda: all(") T " in it.read_text() for it in threads.glob("*/stat")))

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def script(self, text):
        """Starts another interpreter, in which `ledger` is connected."""
        start = f"import trove_ledger\nledger = trove_ledger.connect({self.address!r}).ledger()\n"
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        command = [sys.executable, "-u", "-c", start + textwrap.dedent(text)]
        self.scripts.append(subprocess.Popen(command, text=True, **pipes))
        return self.scripts[-1]


@pytest.fixture
def server(tmp_path):
    server = Server(tmp_path / "store")
    yield server
    for process in [server.process, *server.scripts]:
        process.kill()
        process.wait()


@pytest.fixture
def client(server):
    with trove_ledger.connect(server.address) as client:
        yield client


@pytest.fixture
def ledger(client):
    return client.ledger()

"""Real OrangeFS servers and trove-ledger servers on loopback, each in a temporary folder."""

import json
import os
import re
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

PATIENCE = 600
FS_ID = 7
ROOT = 1024


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(what, attempt):
    deadline = time.monotonic() + PATIENCE
    while not (result := attempt()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


class Processes(ExitStack):
    """A folder, and the processes that were started in it. They are killed on leaving."""

    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.running = {}
        self.callback(self.kill_all)

    def kill_all(self):
        for name in list(self.running):
            self.end(name)

    def spawn(self, name, command, env=None):
        with open(self.folder / f"{name}.out", "a") as out:
            self.running[name] = subprocess.Popen(command, env=env, stdout=out, stderr=out)

    def end(self, name, how=signal.SIGKILL):
        process = self.running.pop(name)
        process.send_signal(how)
        return process.wait(PATIENCE)


class Ledger(Processes):
    """One server, or a cluster."""

    def __init__(self, program, members=1):
        super().__init__()
        self.program = program
        self.members = {id: f"127.0.0.1:{free_port()}" for id in range(1, members + 1)}
        self.address = ",".join(self.members.values())

    def __enter__(self):
        for id in self.members:
            self.start(id)
        return self

    def start(self, id):
        command = [self.program, "serve", "--data-dir", self.folder / str(id)]
        if len(self.members) > 1:
            peers = ",".join(f"{id}={address}" for id, address in self.members.items())
            command += ["--node-id", str(id), "--peers", peers]
        self.spawn(id, [*command, "--listen", self.members[id]])

    def ask(self, *words):
        command = [self.program, *words, "--json", "--server", self.address]
        run = partial(subprocess.run, command, capture_output=True, check=False)
        return json.loads(eventually(words, lambda: run().stdout))


class FileSystem(Processes):
    """With no ledger, its servers are the stock ones."""

    def __init__(self, programs, ledger, servers=1, span=2**60):
        super().__init__()
        self.programs = programs
        self.span = span
        self.aliases = [f"s{n}" for n in range(servers)]
        self.ports = {alias: free_port() for alias in self.aliases}
        self.config = self.folder / "fs.conf"
        self.config.write_text(self.configuration())
        url = f"tcp://127.0.0.1:{self.ports['s0']}/home"
        (self.folder / "tab").write_text(f"{url} /ofs pvfs2 defaults 0 0\n")
        self.env = {k: v for k, v in os.environ.items() if not k.startswith("TROVE_")}
        self.env["PVFS2TAB_FILE"] = str(self.folder / "tab")
        libraries = [str(programs.orangefs / "lib"), self.env.get("LD_LIBRARY_PATH")]
        self.env["LD_LIBRARY_PATH"] = ":".join(filter(None, libraries))
        self.use(ledger)

    def use(self, ledger):
        self.server = (
            self.programs.linked if ledger else self.programs.orangefs / "sbin/pvfs2-server"
        )
        if ledger:
            self.env["TROVE_LEDGER_SERVER"] = ledger.address

    def configuration(self):
        def lines(line):
            return "\n".join(line(n, alias) for n, alias in enumerate(self.aliases))

        def ranges(skipped):
            return lines(
                lambda n, it: (
                    f"Range {it} {(skipped + n) * self.span + 3}-{(skipped + n + 1) * self.span}"
                )
            )

        def options(_, alias):
            home = self.folder / alias
            return f"""<ServerOptions>\nServer {alias}\nLogFile {home}.log
                DataStorageSpace {home}/data\nMetadataStorageSpace {home}/meta\n</ServerOptions>"""

        return f"""<Defaults>\nBMIModules bmi_tcp\nFlowModules flowproto_multiqueue\nTCPBindSpecific yes
            UnexpectedRequests 50\nEventLogging none\nClientRetryDelayMilliSecs 200
            PrecreateBatchSize 0,1024,1024,1024,32,1024,0\nPrecreateLowThreshold 0,256,256,256,16,256,0
            <Security>\nTurnOffTimeouts yes\n</Security>\n</Defaults>
            <Aliases>\n{lines(lambda _, it: f"Alias {it} tcp://127.0.0.1:{self.ports[it]}")}\n</Aliases>
            <FileSystem>\nName home\nID {FS_ID}\nRootHandle {ROOT}\nFileStuffing yes
            DistrDirServersInitial 1\nDistrDirServersMax 1\nDistrDirSplitSize 100
            <MetaHandleRanges>\n{ranges(0)}\n</MetaHandleRanges>
            <DataHandleRanges>\n{ranges(len(self.aliases))}\n</DataHandleRanges>
            <StorageHints>\nTroveSyncMeta yes\nTroveSyncData no\nTroveMethod alt-aio\n</StorageHints>
            </FileSystem>\n{lines(options)}\n"""

    def __enter__(self):
        try:
            for alias in self.aliases:
                command = [self.server, "-f", "-a", alias, self.config]
                made = subprocess.run(command, env=self.env, capture_output=True, check=False)
                assert made.returncode == 0, made.stderr
            self.start(*self.aliases)
        except BaseException:
            self.close()
            raise
        return self

    def start(self, *aliases):
        before = {alias: self.log(alias).count("Server ready") for alias in aliases}
        for alias in aliases:
            self.spawn(alias, [self.server, "-d", "-a", alias, self.config], self.env)

        def is_ready(alias):
            assert self.running[alias].poll() is None, self.log(alias)
            return self.log(alias).count("Server ready") > before[alias]

        eventually("the servers", lambda: all(map(is_ready, aliases)))
        eventually("the root", lambda: self.run("ls", "/ofs", check=False).returncode == 0)

    def log(self, alias):
        paths = [self.folder / f"{alias}.{ending}" for ending in ["log", "out"]]
        return "".join(path.read_text(errors="replace") for path in paths if path.exists())

    def command(self, tool, *words):
        if tool in ["rm", "read"]:
            return [self.programs.client, tool, *words]
        return [self.programs.orangefs / "bin" / f"pvfs2-{tool}", *words]

    def run(self, tool, *words, check=True):
        command = self.command(tool, *words)
        done = subprocess.run(
            command, env=self.env, capture_output=True, text=True, timeout=PATIENCE, check=False
        )
        assert not check or done.returncode == 0, (tool, done.stdout[-999:], done.stderr[-999:])
        return done

    def stop(self):
        for alias in self.aliases:
            self.end(alias, signal.SIGTERM)

    def listing(self, alias):
        """Only for a server that is stopped."""
        home = self.folder / alias
        return self.run("showcoll", "-s", home / "data", "-m", home / "meta", "-c", "home").stdout

    def memory(self, field):
        status = Path(f"/proc/{self.running['s0'].pid}/status").read_text()
        return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024

"""Tries the adapter on real OrangeFS servers, beside stock ones, and prints what it measures."""

import argparse
import ctypes
import random
import re
import statistics
import struct
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

from harness import FS_ID, ROOT, FileSystem, Ledger, eventually

NUMBERS = count()


def create(fs, files):
    paths = [f"/ofs/{next(NUMBERS)}" for _ in range(files)]
    fs.run("touch", *paths)
    return paths


def churn(fs, files=2000):
    fs.run("rm", *create(fs, files)[::2])


def stale_reads(fs):
    """How many of ten deleted files' handles give a new file's content after a restart."""

    def write(text):
        (fs.folder / "text").write_text(text)
        paths = [f"/ofs/{next(NUMBERS)}" for _ in range(10)]
        for path in paths:
            fs.run("cp", fs.folder / "text", path)
        return paths

    old = write("old")
    handles = re.findall(r"Handle +: (\d+)", fs.run("stat", *old).stdout)
    assert fs.run("read", *handles).stdout.split() == ["old"] * 10
    fs.run("rm", *old)
    fs.stop()
    fs.start("s0")
    write("new")
    return fs.run("read", *handles).stdout.count("new")


def stale(programs):
    for name in ["stock", "adapter"]:
        reads = []
        for _ in range(6):
            with (
                Ledger(programs.ledger) as ledger,
                FileSystem(programs, ledger if name == "adapter" else None) as fs,
            ):
                reads.append([stale_reads(fs) for _ in range(3)])
        print(f"{name}: stale reads of 10, at three restarts of each of six servers: {reads}")
        assert name == "stock" or not any(map(any, reads))


def complaints(fs, repair=False):
    done = fs.run("fsck", "-m", "/ofs", "-y" if repair else "-n")
    usual = re.compile(r"# (Current FSID|\w+ pass:)")
    return [line for line in (done.stdout + done.stderr).splitlines() if not usual.match(line)]


def check(fs, ledger, after, name=None):
    """pvfs2-fsck finds nothing, and the ledger has allocated exactly the objects on each disk."""
    assert complaints(fs) == [], (after, complaints(fs)[:9])
    fs.stop()
    sizes = []
    for number, alias in enumerate(fs.aliases):
        on_disk = {int(it) for it in re.findall(r"^\t0x\w+/(\d+)", fs.listing(alias), re.MULTILINE)}
        own = name or f"orangefs-{FS_ID}-{number * fs.span + 3}"
        extents = ledger.ask("extents", "allocated", "--ledger", own)["extents"]
        held = {n for it in extents for n in range(int(it["first"]), int(it["last"]) + 1)}
        assert on_disk and held == on_disk, (after, len(held - on_disk), len(on_disk - held))
        sizes.append(len(held))
    print(f"{after}: fsck is clean, and the ledger equals the disk, with {sizes} objects")
    fs.start(*fs.aliases)


def during_churn(fs, fault):
    def keep_churning():
        for _ in range(6):
            churn(fs, 500)

    with ThreadPoolExecutor() as threads:
        churning = threads.submit(keep_churning)
        time.sleep(1)
        fault()
        churning.result()


def faults(programs):
    for servers, members in [(1, 1), (2, 1), (2, 3)]:
        print(f"{servers} OrangeFS and {members} trove-ledger servers")
        # Small enough for the pools to be refilled many times.
        with (
            Ledger(programs.ledger, members) as ledger,
            FileSystem(programs, ledger, servers, 100_000) as fs,
        ):
            suffer_faults(fs, ledger)


def suffer_faults(fs, ledger):
    def kill_ledger():
        is_cluster = len(ledger.members) > 1
        id = int(ledger.ask("cluster", "status")["leader_id"]) if is_cluster else 1
        ledger.end(id)
        time.sleep(2)
        ledger.start(id)

    churn(fs)
    check(fs, ledger, "creates and removes")
    churn(fs)
    fs.end("s0")
    fs.start("s0")
    check(fs, ledger, "SIGKILL of OrangeFS")
    during_churn(fs, kill_ledger)
    check(fs, ledger, "SIGKILL of the ledger, or its leader, under load")

    fs.spawn("busy", fs.command("touch", *(f"/ofs/busy-{n}" for n in range(9999))), fs.env)
    time.sleep(1)
    fs.end("s0")
    fs.end("busy")
    fs.start("s0")
    # OrangeFS makes a file in several steps, so this can leave orphans on any server.
    repairs = len(complaints(fs, repair=True))
    check(fs, ledger, f"SIGKILL of OrangeFS amid a create, and {repairs} lines of repairs")


def switch(programs):
    """The steps of docs/orangefs.md, there and back."""
    with Ledger(programs.ledger) as ledger, FileSystem(programs, None) as fs:
        fs.config.write_text(
            fs.configuration().replace("TroveSyncData no", "HandleRecycleTimeoutSecs 5")
        )
        churn(fs)
        fs.stop()
        (fs.folder / "used").write_text(fs.listing("s0"))
        ledger.ask(
            "import", "orangefs", fs.config, "--alias", "s0", "--used", fs.folder / "used", "--hold"
        )
        fs.use(ledger)
        fs.env["TROVE_LEDGER_NAME"] = "home"
        fs.start("s0")
        eventually("the hold", lambda: fs.run("touch", "/ofs/first", check=False).returncode == 0)
        churn(fs)
        check(fs, ledger, "an import", "home")
        for used in [None, ledger]:
            fs.stop()
            time.sleep(10)
            fs.use(used)
            fs.start("s0")
            churn(fs)
        check(fs, ledger, "going back to the stock server, and forth again", "home")


def create_rate(programs, ledger, servers, callers):
    with FileSystem(programs, ledger, servers) as fs, ThreadPoolExecutor(callers) as threads:
        create(fs, 100)
        start = time.monotonic()
        list(threads.map(lambda _: create(fs, 2000 // callers), range(callers)))
        return 2000 / (time.monotonic() - start)


def rate(programs):
    for servers, callers in [(1, 1), (1, 8), (2, 8)]:
        rounds = []
        for _ in range(7):
            with Ledger(programs.ledger) as ledger:
                rounds.append(
                    [create_rate(programs, it, servers, callers) for it in [None, ledger]]
                )
        stock, ours = map(statistics.median, zip(*rounds, strict=True))
        ratios = [ours / stock for stock, ours in rounds]
        print(
            f"{servers} servers, {callers} callers: {ours:.0f} creates a second, stock {stock:.0f};"
            f" ratio {statistics.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"
        )


def scatter_objects(fs, objects):
    """Writes them straight into the database of a stopped server, which sorts the highest first."""

    class Value(ctypes.Structure):
        _fields_ = [("size", ctypes.c_size_t), ("data", ctypes.c_char_p)]

    @ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.POINTER(ctypes.c_uint64 * 2)] * 2)
    def compare(*keys):
        a, b = (ctypes.c_uint64.from_address(key.contents[1]).value for key in keys)
        return (a < b) - (a > b)

    def call(name, *arguments):
        assert getattr(lmdb, f"mdb_{name}")(*arguments) == 0, name

    lmdb, env, transaction, table = (
        ctypes.CDLL("liblmdb.so.0"),
        ctypes.c_void_p(),
        ctypes.c_void_p(),
        ctypes.c_uint(),
    )
    call("env_create", ctypes.byref(env))
    call("env_set_mapsize", env, ctypes.c_size_t(2**29))
    call(
        "env_open", env, bytes(fs.folder / f"s0/meta/{FS_ID:08x}/dataspace_attributes.db"), 0, 0o600
    )
    call("txn_begin", env, None, 0, ctypes.byref(transaction))
    call("dbi_open", transaction, None, 0, ctypes.byref(table))
    call("set_compare", transaction, table, compare)
    root, found = Value(8, struct.pack("=Q", ROOT)), (ctypes.c_size_t * 2)()
    call("get", transaction, table, ctypes.byref(root), found)
    attributes = Value(found[0], ctypes.string_at(found[1], found[0]))
    for handle in sorted(random.Random(1).sample(range(2**32, fs.span, 2), objects), reverse=True):
        key = Value(8, struct.pack("=Q", handle))
        call("put", transaction, table, ctypes.byref(key), ctypes.byref(attributes), 0)
    call("txn_commit", transaction)
    lmdb.mdb_env_close(env)


def memory(programs):
    with Ledger(programs.ledger) as ledger, FileSystem(programs, None) as fs:
        fs.stop()
        for objects in [0, 1_000_000]:
            scatter_objects(fs, objects)
            for name, used in [
                ("stock", None),
                ("adapter, first", ledger),
                ("adapter, again", ledger),
            ]:
                fs.use(used)
                start = time.monotonic()
                fs.start("s0")
                seconds = time.monotonic() - start
                own, mapped, peak = (fs.memory(it) / 1e6 for it in ["RssAnon", "RssFile", "VmHWM"])
                print(
                    f"{objects} objects, {name}: started in {seconds:.1f} s; {own:.0f} MB of its own,"
                    f" {mapped:.0f} MB of files, at most {peak:.0f} MB of both"
                )
                fs.stop()


if __name__ == "__main__":
    steps = {step.__name__: step for step in [stale, faults, switch, rate, memory]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("orangefs", type=Path, help="where a stock OrangeFS is installed")
    parser.add_argument("linked", help="a pvfs2-server that is linked with the adapter")
    parser.add_argument("ledger", help="the trove-ledger program")
    parser.add_argument("steps", nargs="*", default=list(steps), help=f"any of {', '.join(steps)}")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        arguments.client, stock = Path(folder) / "client", arguments.orangefs
        flags = [
            f"-I{stock}/include",
            f"-L{stock}/lib",
            "-lpvfs2",
            "-lcrypto",
            "-lm",
            "-Wall",
            "-Wextra",
        ]
        source = Path(__file__).with_name("client.c")
        subprocess.run(["cc", source, *flags, "-o", arguments.client], check=True)
        for name in arguments.steps:
            print(f"== {name}", flush=True)
            steps[name](arguments)

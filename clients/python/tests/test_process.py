"""The package beside threads, tasks, Ctrl-C, forks and the exit."""

import asyncio
import logging
import multiprocessing
import select
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from conftest import PATIENCE, eventually

import trove_ledger
from trove_ledger import aio, errors

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def test_threads_wait_without_the_gil_and_share_a_pool(server, ledger):
    server.freeze()
    with ledger.pool() as pool, ThreadPoolExecutor(16) as threads:
        waiting = [threads.submit(call) for call in [ledger.allocate_one, pool.take] * 200]
        time.sleep(0.1)
        assert not any(it.done() for it in waiting)
        server.thaw()
        assert len({it.result(PATIENCE) for it in waiting}) == 400
    assert ledger.stats().allocated == 400


@pytest.mark.parametrize(
    "call", ["ledger.allocate_one()", "ledger.claim([77])", "ledger.pool().take()"]
)
def test_ctrl_c_ends_a_call_and_its_handles_are_given_back(server, ledger, call):
    script = server.script(f"""
        import datetime, signal
        # A shell's background job inherits an ignored SIGINT.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        # Python would also raise the interrupt after a timeout, so that must not come first.
        ledger = ledger.with_timeout(datetime.timedelta(seconds={PATIENCE * 2}))
        ledger.allocate_one()
        input("ready\\n")
        try:
            print("calling")
            {call}
        except KeyboardInterrupt:
            print("interrupted")
        input()
        """)
    assert script.stdout.readline() == "ready\n"
    server.freeze()
    print(file=script.stdin, flush=True)
    assert script.stdout.readline() == "calling\n"
    time.sleep(0.5)
    script.send_signal(signal.SIGINT)
    assert select.select([script.stdout], [], [], PATIENCE)[0], "the call went on"
    assert script.stdout.readline() == "interrupted\n"
    server.thaw()
    eventually(lambda: (now := ledger.stats()).freed_total > 0 and now.allocated == 1)


def test_a_cancelled_task_leaks_nothing_however_late_it_is_cancelled(server, ledger):
    async def main():
        async with await aio.connect(server.address) as client:
            own, kept = client.ledger(), 0
            for turns in range(60):
                tasks = [asyncio.create_task(own.allocate(n)) for n in [1] * 20 + [1025]]
                for _ in range(turns % 6):
                    await asyncio.sleep(turns / 50_000)
                for task in tasks:
                    task.cancel()
                results = await asyncio.gather(*tasks, return_exceptions=True)
                kept += sum(it.count for got in results if isinstance(got, list) for it in got)
            server.freeze()
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(own.allocate_one(), 0.1)
            server.thaw()
            async with own.pool() as pool:
                taken = await asyncio.gather(*(pool.take() for _ in range(2000)))
            kept += len(set(taken))
            await asyncio.to_thread(eventually, lambda: ledger.stats().allocated == kept)

    asyncio.run(main())
    assert ledger.stats().freed_total > 0


def test_a_timeout_is_an_exception_and_a_line_of_the_log(server, ledger, caplog):
    caplog.set_level(logging.INFO, "trove_ledger")
    server.freeze()
    with pytest.raises(TimeoutError, match="50ms"):
        ledger.with_timeout(timedelta(milliseconds=50)).stats()
    server.thaw()
    ledger.stats()
    eventually(
        lambda: (
            [it.levelname for it in caplog.records if server.address in it.getMessage()]
            == ["WARNING", "INFO"]
        )
    )


@pytest.mark.parametrize("is_frozen", [False, True])
def test_exit_gives_back_the_stock_and_waits_for_neither_the_server_nor_a_call(
    server, ledger, is_frozen
):
    script = server.script("""
        import datetime, threading
        owner = ledger.start_owner("node", lease=datetime.timedelta(days=1))
        pool = owner.ledger.pool()
        pool.take()
        # This thread also keeps the pool from being collected, which would give the stock back too.
        threading.Thread(target=lambda _: owner.wait_until_lost(), args=[pool], daemon=True).start()
        input("ready\\n")
        """)
    assert script.stdout.readline() == "ready\n"
    if is_frozen:
        server.freeze()
    # Less than any call's timeout.
    assert script.communicate("\n", timeout=25) == ("", "") and script.returncode == 0
    server.thaw()
    eventually(lambda: is_frozen or ledger.stats().allocated == 1)


inherited = {}


def work_in_a_child(address):
    for call in [inherited["pool"].take, inherited["pool"].try_take, inherited["ledger"].stats]:
        with pytest.raises(errors.ForkedError):
            call()
    inherited["pool"].close()
    with trove_ledger.connect(address) as client, client.ledger().pool() as pool:
        return pool.take(), asyncio.run(allocate(address))


async def allocate(address):
    return await (await aio.connect(address)).ledger().allocate_one()


def test_a_forked_child_connects_anew_and_gets_none_of_its_parents_stock(server, ledger):
    with ledger.pool() as pool:
        inherited.update(pool=pool, ledger=ledger)
        grants = [pool.take()]
        with multiprocessing.get_context("fork").Pool(3) as children:
            grants += sum(
                children.map_async(work_in_a_child, [server.address] * 6).get(PATIENCE), ()
            )
        assert pool.in_stock == 15
        grants += [pool.take() for _ in range(15)]
    assert len(set(grants)) == 28 == ledger.stats().allocated


def test_closing_an_owner_ends_the_wait_for_its_loss_and_so_its_lease(ledger):
    owner = ledger.start_owner("node", lease=timedelta(seconds=2))
    owner.ledger.allocate_one()
    with ThreadPoolExecutor() as threads:
        watching = threads.submit(owner.wait_until_lost)
        time.sleep(0.1)
        owner.close()
        assert isinstance(watching.exception(PATIENCE), errors.ClosedError)
    eventually(lambda: ledger.stats().allocated == 0)


def test_an_interrupt_leaves_a_pool_without_waiting_for_the_server(server, ledger):
    async def main():
        async with (await aio.connect(server.address)).ledger().pool() as pool:
            await pool.take()
            server.freeze()
            raise asyncio.CancelledError

    with pytest.raises(KeyboardInterrupt), ledger.pool() as pool:
        pool.take()
        with pytest.raises(asyncio.CancelledError):
            asyncio.run(main())
        raise KeyboardInterrupt
    server.thaw()
    eventually(lambda: ledger.stats().freed_total >= 15)

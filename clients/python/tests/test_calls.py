"""Each call, through the blocking and through the asyncio API."""

import asyncio
import inspect
import pickle
import re
from datetime import timedelta
from pathlib import Path

import pytest
from pytest import raises

import trove_ledger
from trove_ledger import Binding, Claims, Extent, Grant, Keyring, Standing, State, aio, errors

CLASSES = ["Client", "Ledger", "Owner", "Pool"]


class Awaited:
    """An object of the asyncio API, with each of its coroutines run to its end."""

    def __init__(self, inner):
        self.inner = inner

    @classmethod
    def of(cls, value):
        value = asyncio.run(value) if inspect.iscoroutine(value) else value
        return cls(value) if type(value).__module__ == aio.__name__ else value

    def __getattr__(self, name):
        value = getattr(self.inner, name)
        if callable(value):
            return lambda *arguments, **named: self.of(value(*arguments, **named))
        return self.of(value)


@pytest.fixture(params=["blocking", "asyncio"])
def client(request, server):
    connect = trove_ledger.connect if request.param == "blocking" else aio.connect
    client = Awaited.of(connect(server.address, timeout=timedelta(minutes=1)))
    yield client
    client.close()


def test_handles_are_allocated_claimed_and_freed(client, ledger):
    one, within = ledger.allocate_one(), Extent(100, 199)
    assert (one.handle, one.generation) == (1, 1)
    assert ledger.allocate(16, within=within, align=16) == [Grant(112, 1, last=127)]
    with raises(errors.ExhaustedError) as refused:
        ledger.allocate(80, within=[(100, 199)], align=1)
    assert refused.value.largest_free_block == 72 and not refused.value.may_have_applied
    assert ledger.free(ledger.allocate(500, within=within, partial=True)) == 84
    with raises(errors.ExhaustedError) as refused:
        ledger.allocate(1, within=within)
    assert pickle.loads(pickle.dumps(refused.value)).retry_after > timedelta(seconds=1)

    assert ledger.claim([500, 501, 502]) == [Grant(500, 1, last=502)]
    with raises(errors.StaleGenerationError, match="500"):
        ledger.free(Grant(500, 7))
    assert ledger.free_if_held([Grant(500, 7), one]) == ledger.free_any_generation([502]) == 1
    assert ledger.transfer([500], "node") == 1
    found = ledger.resolve(500)
    assert (found.state, found.generation, found.owner) == (State.ALLOCATED, 1, "node")
    assert [ledger.resolve(it).state for it in [1, 2**64 - 1]] == [
        State.RECENTLY_FREED,
        State.OUTSIDE,
    ]

    other = client.ledger("other").with_timeout(timedelta(minutes=2))
    other.ensure(within, reuse_delay=timedelta(minutes=1))
    assert (other.name, other.stats().total, other.stats().reuse_delay.seconds) == (
        "other",
        100,
        60,
    )


def test_an_owner_reclaims_the_stock_of_the_run_before(ledger):
    old = ledger.start_owner("node", lease=timedelta(minutes=1))
    stranded = old.ledger.pool(min_block=10, max_block=10)
    kept = stranded.take()
    stranded.put_back(stranded.try_take())
    assert stranded.in_stock == 9

    owner = ledger.start_owner("node")
    for call in [old.renew, old.wait_until_lost, stranded.take]:
        with raises(errors.StaleIncarnationError):
            call()
    assert (old.standing, owner.standing) == (Standing.LOST, Standing.GOOD)
    assert owner.incarnation > old.incarnation
    for dry_run in [True, False]:
        done = owner.reconcile(iter([kept, Extent(700, 701)]), dry_run=dry_run)
        assert (done.freed, done.freed_extents, done.missing_extents) == (
            9,
            [(2, 10)],
            [(700, 701)],
        )
    assert owner.take_over(range(1, 13)) == [Extent(11, 12)]

    pool = owner.ledger.pool(within=Extent(50, 99))
    pool.reserve(20)
    assert pool.take().handle == 50
    pool.close()
    pool.close()
    assert owner.grants() == [kept, Grant(11, 1, last=12), Grant(50, 1)]
    assert owner.release_all() == 4
    owner.close()
    for call in [pool.take, owner.renew, owner.ledger.stats]:
        with raises(errors.ClosedError):
            call()


def test_bindings_are_found_by_key_and_by_handle(ledger):
    root = ledger.get_or_allocate("/").grant
    file, created = ledger.get_or_allocate("/é", value=b"\0", parent=root)
    assert created and ledger.get_or_allocate("/é".encode(), acquire=True) == (file, False)
    wanted = Binding(
        grant=file, key="/é".encode(), value=b"\0", parent=root, references=2, owner=None
    )
    assert (ledger.look_up("/é"), ledger.look_up("/a")) == (wanted, None)
    with raises(errors.KeyExistsError):
        ledger.bind(file, key="/")
    ledger.bind(file.handle, key="", no_parent=True)
    assert (ledger.binding(file).key, ledger.binding(file).parent) == (b"", None)
    assert (ledger.acquire(file), ledger.release(file)) == (3, 2)
    ledger.transfer(root, "node")
    assert [len(ledger.bindings(owner=it)) for it in [None, "node"]] == [2, 1]


def test_tokens_are_made_and_checked_here_as_by_the_server(server, client, ledger, tmp_path):
    grant = ledger.allocate_one()
    server.run("export", "create", "home", "--root", "1", "--allow", "10.0.0.0/8", "--read-only")
    server.run("key", "save", tmp_path / "keys")
    token, scope = ledger.issue_token(grant, export="home"), ledger.token_scope(export="home")
    assert Keyring.load(tmp_path / "keys").sign(scope, grant, key_id=token[1]) == token
    assert client.keys().verify(token) == Claims(scope, grant)
    assert ledger.verify_token(token, presenter="10.1.2.3") == grant
    with raises(errors.TokenDeniedError, match="read-only"):
        ledger.verify_token(token, presenter="10.1.2.3", write=True)
    ledger.free(grant)
    with raises(errors.TokenStaleError):
        ledger.verify_token(token)
    for verify in [ledger.verify_token, client.keys().verify]:
        with raises(errors.TokenForgedError):
            verify(token[:-1])


def test_bad_arguments_are_refused_and_change_nothing(server, client, ledger):
    for call, kind in [
        (lambda: ledger.claim([0]), ValueError),
        (lambda: ledger.claim([-1]), ValueError),
        (lambda: ledger.claim([(9, 2**64)]), ValueError),
        (lambda: ledger.claim((1, 100)), TypeError),
        (lambda: ledger.claim("12"), TypeError),
        (lambda: ledger.claim(b"12"), TypeError),
        (lambda: ledger.free([1]), TypeError),
        (lambda: ledger.allocate(0), ValueError),
        (lambda: ledger.resolve(Extent(1, 2)), ValueError),
        (lambda: ledger.bind(1, parent=2, no_parent=True), ValueError),
        (lambda: ledger.start_owner("a", lease=5), TypeError),
        (lambda: ledger.start_owner("a", lease=timedelta.max), ValueError),
        (lambda: Grant(1, 1, last=2).handle, ValueError),
        (lambda: client.reload(tls_ca=Path("no-such-file")), errors.InvalidRequestError),
        (lambda: trove_ledger.connect(server.address, sever="a"), errors.InvalidRequestError),
        (lambda: trove_ledger.connect(server.address, timeout=5), errors.InvalidRequestError),
        (
            lambda: trove_ledger.connect(server.address, expected_store="0" * 32),
            errors.WrongStoreError,
        ),
    ]:
        with raises(kind):
            call()
    client.reload()
    assert ledger.stats().allocated_total == 0


def test_a_grant_is_a_value():
    grant = Grant(5, 2, last=9)
    assert {pickle.loads(pickle.dumps(grant)), eval(repr(grant)), grant} == {grant}


@pytest.mark.parametrize("name", CLASSES)
def test_the_two_apis_have_the_same_calls_and_docstrings(name):
    def calls(module):
        public = [it for it in vars(getattr(module, name)).items() if not it[0].startswith("_")]
        return {name: (callable(it) and inspect.signature(it), it.__doc__) for name, it in public}

    assert calls(aio) == calls(trove_ledger)
    assert all(docstring for _, docstring in calls(aio).values())


def test_each_kind_of_the_rust_client_has_an_exception():
    source = (Path(__file__).parents[3] / "src/client/error.rs").read_text()
    kinds = re.findall(
        r"^    (\w+),$", source.split("pub enum ErrorKind")[1].split("\n}")[0], re.MULTILINE
    )
    assert [it for it in kinds if not hasattr(errors, f"{it}Error")] == ["Other"]

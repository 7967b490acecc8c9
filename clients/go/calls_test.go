package troveledger

import (
	"context"
	"errors"
	"net/netip"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"troveledger/internal/server"
)

var ctx = context.Background()

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errorOf[T any](_ T, err error) error { return err }

func equal[T any](t *testing.T, got, wanted T) {
	t.Helper()
	if !reflect.DeepEqual(got, wanted) {
		t.Fatalf("got %+v, not %+v", got, wanted)
	}
}

func is(t *testing.T, err, wanted error) *Error {
	t.Helper()
	var failure *Error
	if !errors.Is(err, wanted) || !errors.As(err, &failure) {
		t.Fatalf("got %v, not %v", err, wanted)
	}
	return failure
}

func connected(t *testing.T) (*server.Server, *Client, *Ledger) {
	s := server.Start(t)
	client := must(Connect(ctx, s.Address, &Options{IgnoreEnvironment: true}))
	t.Cleanup(func() { client.Close() })
	return s, client, client.Ledger("default")
}

func TestHandlesAreAllocatedClaimedAndFreed(t *testing.T) {
	_, client, ledger := connected(t)
	one := must(ledger.AllocateOne(ctx))
	equal(t, one, GrantOf(1, 1))
	within := []Extent{{100, 199}}
	equal(t, must(ledger.Allocate(ctx, Allocation{Count: 16, Within: within, Align: 16})), []Grant{{112, 127, 1}})
	tooLong := errorOf(ledger.Allocate(ctx, Allocation{Count: 80, Within: within, Align: 1}))
	equal(t, is(t, tooLong, ErrExhausted).LargestFreeBlock, 72)
	rest := must(ledger.Allocate(ctx, Allocation{Count: 500, Within: within, Partial: true}))
	equal(t, rest, []Grant{{100, 111, 1}, {128, 199, 1}})
	must(0, ledger.Free(ctx, rest...))
	equal(t, is(t, errorOf(ledger.Allocate(ctx, Allocation{Count: 1, Within: within})), ErrExhausted).RetryAfter > 0, true)

	must(ledger.Claim(ctx, Extent{500, 501}))
	is(t, errorOf(ledger.Claim(ctx, Extent{500, 500})), ErrNotFree)
	is(t, ledger.Free(ctx, GrantOf(500, 7)), ErrStaleGeneration)
	equal(t, must(ledger.FreeIfHeld(ctx, GrantOf(500, 7), one)), 1)
	must(0, ledger.Transfer(ctx, "node", GrantOf(500, 0)))
	equal(t, must(ledger.Resolve(ctx, 500)), Resolution{StateAllocated, 1, "node", false})
	equal(t, must(ledger.Resolve(ctx, 1)).State, StateRecentlyFreed)

	other := client.Ledger("other")
	is(t, errorOf(other.AllocateOne(ctx)), ErrLedgerNotFound)
	must(0, other.Ensure(ctx, within, time.Minute))
	stats := must(other.Stats(ctx))
	equal(t, [2]any{stats.Total, stats.ReuseDelay}, [2]any{uint64(100), time.Minute})
}

func TestBadArgumentsAreRefused(t *testing.T) {
	s, client, ledger := connected(t)
	for _, err := range []error{
		ledger.Free(ctx, Grant{}),
		ledger.Bind(ctx, Grant{1, 2, 1}, BindingUpdate{}),
		ledger.Ensure(ctx, nil, -time.Second),
		errorOf(ledger.StartOwner(ctx, "a\x00b", 0)),
		errorOf(ledger.StartOwner(ctx, "a", -time.Second)),
		errorOf(client.Ledger("default\x00").AllocateOne(ctx)),
		errorOf(Connect(ctx, "nowhere", nil)),
		errorOf(Connect(ctx, s.Address, &Options{Timeout: -1})),
		errorOf(LoadKeyring("no-such-file")),
		client.Reload(&Options{TLSCA: "no-such-file"}),
	} {
		is(t, err, ErrInvalidRequest)
	}
	is(t, errorOf(Connect(ctx, s.Address, &Options{ExpectedStore: strings.Repeat("0", 32)})), ErrWrongStore)
	must(0, client.Reload(nil))
	equal(t, must(ledger.Stats(ctx)).AllocatedTotal, 0)
}

func TestAnOwnerReclaimsTheStockOfTheRunBefore(t *testing.T) {
	_, _, ledger := connected(t)
	old := must(ledger.StartOwner(ctx, "node", time.Minute))
	stranded := must(old.Ledger().Pool(&PoolOptions{MinBlock: 10, MaxBlock: 10}))
	kept := must(stranded.Take(ctx))
	must(0, stranded.PutBack(must(stranded.Take(ctx))))
	equal(t, stranded.InStock(), 9)
	lost := make(chan error)
	go func() { lost <- old.WaitUntilLost(ctx) }()

	owner := must(ledger.StartOwner(ctx, "node", 0))
	is(t, old.Renew(ctx), ErrStaleIncarnation)
	is(t, <-lost, ErrStaleIncarnation)
	equal(t, [2]Standing{old.Standing(), owner.Standing()}, [2]Standing{StandingLost, StandingGood})
	inUse, wanted := []Grant{kept, {700, 701, 0}}, Reconciled{9, []Extent{{2, 10}}, 2, []Extent{{700, 701}}}
	equal(t, must(owner.ReconcileDryRun(ctx, inUse)), wanted)
	equal(t, must(owner.Reconcile(ctx, inUse)), wanted)
	equal(t, must(owner.TakeOver(ctx, Extent{1, 12})), []Extent{{11, 12}})

	pool := must(owner.Ledger().Pool(&PoolOptions{Within: []Extent{{50, 99}}}))
	must(0, pool.Reserve(ctx, 20))
	equal(t, must(pool.Take(ctx)), GrantOf(50, 1))
	must(0, pool.Close(ctx))
	is(t, errorOf(pool.Take(ctx)), ErrClosed)
	equal(t, must(owner.Grants(ctx)), []Grant{kept, {11, 12, 1}, GrantOf(50, 1)})
	equal(t, must(owner.ReleaseAll(ctx)), 4)
}

func TestBindingsAreFoundByKeyAndByHandle(t *testing.T) {
	_, _, ledger := connected(t)
	root, _, _ := ledger.GetOrAllocate(ctx, NewBinding{Key: []byte("/")})
	binding := NewBinding{Key: []byte("/a\x00"), Value: []byte("v"), Parent: root, Acquire: true}
	file, created, _ := ledger.GetOrAllocate(ctx, binding)
	_, createdAgain, _ := ledger.GetOrAllocate(ctx, binding)
	equal(t, [2]bool{created, createdAgain}, [2]bool{true, false})
	equal(t, must(ledger.LookUp(ctx, binding.Key)), Binding{file, binding.Key, binding.Value, root, 2, ""})
	is(t, errorOf(ledger.LookUp(ctx, []byte("/a"))), ErrKeyNotFound)
	is(t, ledger.Bind(ctx, file, BindingUpdate{Key: []byte("/")}), ErrKeyExists)
	must(0, ledger.Bind(ctx, file, BindingUpdate{Key: []byte{}, NoParent: true}))
	equal(t, must(ledger.Binding(ctx, file)), Binding{Grant: file, Value: binding.Value, References: 2})
	equal(t, [2]uint64{must(ledger.Acquire(ctx, file)), must(ledger.Release(ctx, file))}, [2]uint64{3, 2})
	equal(t, must(ledger.Bindings(ctx, ""))[1].Grant, file)
}

func TestTokensAreMadeAndCheckedHereAsByTheServer(t *testing.T) {
	s, client, ledger := connected(t)
	grant, keys := must(ledger.AllocateOne(ctx)), filepath.Join(t.TempDir(), "keys")
	s.Run("export", "create", "home", "--root", "1", "--allow", "10.0.0.0/8", "--read-only")
	s.Run("key", "save", keys)
	token, claims := must(ledger.IssueToken(ctx, grant, "home", 0)), Claims{must(ledger.TokenScope(ctx, "home")), grant}
	equal(t, must(must(LoadKeyring(keys)).Sign(claims, token.KeyID())), token)
	equal(t, must(must(client.Keys(ctx)).Verify(token[:])), claims)
	is(t, errorOf(must(client.Keys(ctx)).Verify(nil)), ErrTokenForged)

	inside := netip.MustParseAddr("10.1.2.3")
	equal(t, must(ledger.VerifyToken(ctx, token[:], inside, false)), grant)
	is(t, errorOf(ledger.VerifyToken(ctx, token[:], inside, true)), ErrTokenDenied)
	is(t, errorOf(ledger.VerifyToken(ctx, token[:], netip.Addr{}, false)), ErrTokenDenied)
	must(0, ledger.Free(ctx, grant))
	is(t, errorOf(ledger.VerifyToken(ctx, token[:], inside, false)), ErrTokenStale)
}

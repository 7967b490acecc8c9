package troveledger

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"troveledger/internal/server"
)

func together(count int, f func(int)) {
	var all sync.WaitGroup
	for i := 0; i < count; i++ {
		all.Add(1)
		go func(i int) {
			defer all.Done()
			f(i)
		}(i)
	}
	all.Wait()
}

func expect(t *testing.T, err, wanted error) {
	t.Helper()
	if !errors.Is(err, wanted) {
		t.Errorf("got %v, not %v", err, wanted)
	}
}

func TestGoroutinesGetEveryHandleOnceAndOnlyTheRestAreRefused(t *testing.T) {
	_, client, _ := connected(t)
	ledger := client.Ledger("scattered")
	must(0, ledger.Ensure(ctx, []Extent{{1, 700}, {800, 800}, {1<<64 - 299, 1<<64 - 1}}, 0))
	var handles sync.Map
	var count atomic.Int32
	together(2000, func(int) {
		if grant, err := ledger.AllocateOne(ctx); err != nil {
			expect(t, err, ErrExhausted)
		} else if _, isKnown := handles.LoadOrStore(grant, nil); !isKnown && grant.First == grant.Last {
			count.Add(1)
		}
	})
	equal(t, count.Load(), 1000)
	handles.Range(func(grant, _ any) bool { return must(true, ledger.Free(ctx, grant.(Grant))) })
}

func TestAContextEndsCallsAndWhatTheyGotIsGivenBack(t *testing.T) {
	s, _, ledger := connected(t)
	pool := must(ledger.Pool(nil))
	must(ledger.AllocateOne(ctx))
	s.Freeze()
	// The first goes alone, and the others then make a round that they leave.
	together(600, func(i int) {
		wait := 100 * time.Millisecond
		if i > 0 {
			time.Sleep(wait / 4)
			wait *= 3
		}
		brief, cancel := context.WithTimeout(ctx, wait)
		defer cancel()
		err := errorOf(ledger.AllocateOne(brief))
		expect(t, err, context.DeadlineExceeded)
		expect(t, err, ErrTimeout)
		expect(t, errorOf(ledger.Stats(brief)), context.DeadlineExceeded)
	})
	open, cancel := context.WithCancel(ctx)
	time.AfterFunc(50*time.Millisecond, cancel)
	together(600, func(i int) { expect(t, errorOf(pool.Take(open)), context.Canceled) })
	equal(t, is(t, errorOf(ledger.Claim(open, Extent{9, 9})), context.Canceled).MayHaveApplied, false)

	s.Signal(syscall.SIGCONT)
	must(ledger.AllocateOne(ctx))
	must(0, pool.Close(ctx))
	server.Eventually(t, func() bool { return must(ledger.Stats(ctx)).Allocated == 2 })
}

func TestADeadlineOutlastsTheClientsTimeoutAndAnOutageIsLogged(t *testing.T) {
	s := server.Start(t)
	client := must(Connect(ctx, s.Address, &Options{Timeout: 2 * time.Second, IgnoreEnvironment: true}))
	defer client.Close()
	var warnings atomic.Int32
	SetLogger(func(level Level, message string) {
		if level == LevelWarning {
			warnings.Add(1)
		}
	})
	defer SetLogger(nil)
	s.Signal(syscall.SIGKILL)
	longer, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	together(8, func(int) { expect(t, errorOf(client.Ledger("default").AllocateOne(longer)), context.DeadlineExceeded) })
	equal(t, warnings.Load(), 1)
}

func TestACloseEndsTheCallsInProgress(t *testing.T) {
	for _, isFrozen := range []bool{false, true} {
		s, client, ledger := connected(t)
		owner := must(ledger.StartOwner(ctx, "node", 0))
		pool := must(owner.Ledger().Pool(&PoolOptions{MaxBlock: 16}))
		open, cancel := context.WithCancel(ctx)
		defer cancel()
		calls := []func() error{
			func() error { return errorOf(pool.Take(ctx)) },
			func() error { return errorOf(ledger.AllocateOne(open)) },
			func() error { return errorOf(owner.Ledger().AllocateOne(ctx)) },
			func() error { return errorOf(client.Ledger("default").Stats(ctx)) },
			func() error { return errorOf(ledger.Pool(nil)) },
			func() error { return owner.WaitUntilLost(ctx) },
			func() error { return owner.Renew(open) },
		}
		if isFrozen {
			s.Freeze()
		}
		together(40, func(i int) {
			if i < 3 {
				time.Sleep(100 * time.Millisecond)
				[]func() error{client.Close, owner.Close, client.Close}[i]()
				return
			}
			var err error
			for ; err == nil; time.Sleep(time.Millisecond) {
				err = calls[i%len(calls)]()
			}
			expect(t, err, ErrClosed)
		})
		equal(t, [2]any{pool.Close(ctx), owner.Standing()}, [2]any{nil, StandingLost})
		is(t, errorOf(client.Ledger("other").Stats(ctx)), ErrClosed)
	}
}

func TestCancellingAndThenClosingLeaksNothing(t *testing.T) {
	s, _, ledger := connected(t)
	must(0, ledger.Ensure(ctx, []Extent{{1, 1 << 40}}, 0))
	var kept atomic.Uint64
	together(8, func(int) {
		for run := 0; run < 12; run++ {
			client := must(Connect(ctx, s.Address, &Options{IgnoreEnvironment: true}))
			brief, cancel := context.WithTimeout(ctx, time.Duration(10+run)*time.Millisecond)
			together(32, func(int) {
				for errorOf(client.Ledger("default").AllocateOne(brief)) == nil {
					kept.Add(1)
				}
			})
			cancel()
			client.Close()
		}
	})
	equal(t, must(ledger.Stats(ctx)).Allocated, kept.Load())
}

func TestNoCallWaitsForAnotherWithALongerDeadline(t *testing.T) {
	s := server.Start(t)
	client := must(Connect(ctx, s.Address, &Options{Timeout: 2 * time.Second, IgnoreEnvironment: true}))
	defer client.Close()
	ledger := client.Ledger("default")
	s.Freeze()
	long, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	go ledger.AllocateOne(long)
	time.Sleep(20 * time.Millisecond)
	is(t, errorOf(ledger.AllocateOne(ctx)), ErrTimeout)
	equal(t, long.Err(), nil)
}

func TestClosingAPoolEndsATakeBeforeTheServerAnswers(t *testing.T) {
	s, _, ledger := connected(t)
	pool, closed := must(ledger.Pool(nil)), make(chan error)
	s.Freeze()
	time.AfterFunc(50*time.Millisecond, func() { closed <- pool.Close(ctx) })
	is(t, errorOf(pool.Take(ctx)), ErrClosed)
	s.Signal(syscall.SIGCONT)
	equal(t, [2]any{<-closed, must(ledger.Stats(ctx)).Allocated}, [2]any{nil, uint64(0)})
}

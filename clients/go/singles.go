package troveledger

// #include "shim.h"
import "C"

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// The library merges calls too, but each would hold a thread, and waking 64 threads takes longer than the
// call. So single allocations are gathered here, and go to the library as one. Such a call is a round. One
// round is in flight at a time, and the callers that arrive meanwhile make the next.

const (
	// The most callers in a round. The library merges no larger allocation with other calls.
	maxSingles = 1024
	// After waiting this long behind a round, callers ask alone, since its timeout is not theirs.
	stallLimit = 100 * time.Millisecond
)

// singles is the queue of AllocateOne. It needs no limit of its own: each entry is a goroutine that is blocked
// in the call, or one that has given up, which is dropped when its turn comes. No entry stays for long, since
// within stallLimit either a round takes maxSingles from the front, or the queue is emptied. It then stays
// empty until the slow round ends, and callers wait for one of the client's maxCalls instead.
type singles struct {
	mutex     sync.Mutex
	waiting   []*single
	isRunning bool
	isStalled bool
	// watch runs while some are waiting for the round in flight.
	watch *time.Timer
}

// A single is one caller in the queue.
type single struct {
	ctx context.Context
	// isSettled is set by whoever comes first: the round with an answer, or the caller leaving.
	isSettled atomic.Bool
	answer    chan answer
}

// An answer with neither a grant nor an error sends the caller to ask alone.
type answer struct {
	grant Grant
	err   error
}

// AllocateOne allocates one handle.
func (l *Ledger) AllocateOne(ctx context.Context) (Grant, error) {
	if ctx.Err() != nil {
		return Grant{}, contextError(ctx, false)
	}
	s := &l.singles
	s.mutex.Lock()
	if s.isStalled {
		s.mutex.Unlock()
		return l.allocateAlone(ctx)
	}
	if !s.isRunning {
		s.isRunning = true
		s.mutex.Unlock()
		defer func() {
			if round := s.next(); round != nil {
				go l.runRounds(round)
			}
		}()
		return l.allocateAlone(ctx)
	}
	own := &single{ctx: ctx, answer: make(chan answer, 1)}
	if s.waiting = append(s.waiting, own); s.watch == nil {
		s.watchForStall()
	}
	s.mutex.Unlock()

	var got answer
	select {
	case got = <-own.answer:
	case <-ctx.Done():
		if own.isSettled.CompareAndSwap(false, true) {
			return Grant{}, contextError(ctx, true)
		}
		got = <-own.answer
	}
	if got == (answer{}) {
		return l.allocateAlone(ctx)
	}
	return got.grant, got.err
}

func (l *Ledger) allocateAlone(ctx context.Context) (Grant, error) {
	grants, err := l.Allocate(ctx, Allocation{Count: 1})
	if err != nil {
		return Grant{}, err
	}
	return grants[0], nil
}

// next returns the callers of the next round, or nil when the rounds end.
func (s *singles) next() []*single {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	var round []*single
	for len(s.waiting) > 0 && len(round) < maxSingles {
		if !s.waiting[0].isSettled.Load() {
			round = append(round, s.waiting[0])
		}
		s.waiting = s.waiting[1:]
	}
	if s.watch != nil {
		s.watch.Stop()
	}
	s.isRunning, s.isStalled, s.watch = round != nil, false, nil
	if len(s.waiting) > 0 {
		s.watchForStall()
	}
	return round
}

// watchForStall is called with the mutex held.
func (s *singles) watchForStall() {
	var watch *time.Timer
	watch = time.AfterFunc(stallLimit, func() {
		s.mutex.Lock()
		defer s.mutex.Unlock()
		if s.watch == watch {
			for _, caller := range s.waiting {
				caller.settle(answer{})
			}
			s.waiting, s.isStalled = nil, true
		}
	})
	s.watch = watch
}

// settle returns false if the caller has left.
func (caller *single) settle(got answer) bool {
	isWaiting := caller.isSettled.CompareAndSwap(false, true)
	if isWaiting {
		caller.answer <- got
	}
	return isWaiting
}

func (s *singles) count() int {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return len(s.waiting)
}

// letCallersReturn yields until the callers that were just answered have queued again, or none is coming.
// Otherwise they would split into groups that take turns, each with a commit of its own.
func (s *singles) letCallersReturn(expected int) {
	for seen, idleTurns := 0, 0; seen < expected && idleTurns < 8; idleTurns++ {
		runtime.Gosched()
		if now := s.count(); now > seen {
			seen, idleTurns = now, 0
		}
	}
}

func (l *Ledger) runRounds(round []*single) {
	for ; round != nil; round = l.singles.next() {
		var expected int
		// All in one call, so that no Close comes between getting handles and giving them back.
		err := l.call(context.Background(), func(limit *limit) status {
			var grants *C.trove_ledger_grant
			var count C.size_t
			wanted := C.trove_ledger_allocation{count: C.uint64_t(len(round))}
			ended := C.shim_allocate(l.native, limit, wanted, nil, &grants, &count)
			if ended == C.TROVE_LEDGER_OK {
				expected = l.singles.count() + len(round)
				if unwanted := deal(taken[Grant](grants, count), round); unwanted != nil {
					C.shim_give_back(l.native, cGrants(unwanted), length(unwanted))
				}
			}
			return ended
		})
		for _, caller := range round {
			if isFinal(caller.ctx, err) {
				caller.settle(answer{err: err})
			} else if err != nil {
				caller.settle(answer{})
			}
		}
		l.singles.letCallersReturn(expected)
	}
}

// deal gives each caller a handle, and returns those of the callers that have left.
func deal(grants []Grant, round []*single) (unwanted []Grant) {
	for _, caller := range round {
		one := GrantOf(grants[0].First, grants[0].Generation)
		if grants[0].First++; one.Last == grants[0].Last {
			grants = grants[1:]
		}
		if !caller.settle(answer{grant: one}) {
			unwanted = append(unwanted, one)
		}
	}
	return unwanted
}

// isFinal tells whether a caller would fare no better alone. A smaller allocation may not be refused, and a
// deadline may be longer than the round's timeout.
func isFinal(ctx context.Context, err error) bool {
	if err == nil {
		return false
	}
	_, hasDeadline := ctx.Deadline()
	return errors.Is(err, ErrClosed) || !hasDeadline && (errors.Is(err, ErrTimeout) || errors.Is(err, ErrUnavailable))
}

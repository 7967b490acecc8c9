package troveledger

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
)

// The library merges calls too, but each would hold a thread, and waking 64 threads takes longer than the
// call. So single allocations are gathered here, and go to the library as one.

// The most that the library merges with other calls.
const maxSingles = 1024

type singles struct {
	mutex     sync.Mutex
	waiting   []*single
	isRunning bool
}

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
	s.waiting = append(s.waiting, own)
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
	s.isRunning = round != nil
	return round
}

func (s *singles) count() int {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return len(s.waiting)
}

// letCallersReturn keeps them from splitting into groups that take turns, each with a sync of its own.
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
		grants, err := l.Allocate(context.Background(), Allocation{Count: uint64(len(round))})
		expected := l.singles.count() + len(round)
		var unwanted []Grant
		for _, caller := range round {
			got := answer{}
			if err == nil {
				got.grant = GrantOf(grants[0].First, grants[0].Generation)
				if grants[0].First++; got.grant.Last == grants[0].Last {
					grants = grants[1:]
				}
			} else if isFinal(caller.ctx, err) {
				got.err = err
			}
			if caller.isSettled.CompareAndSwap(false, true) {
				caller.answer <- got
			} else if err == nil {
				unwanted = append(unwanted, got.grant)
			}
		}
		if unwanted != nil {
			l.giveBack(unwanted)
		}
		l.singles.letCallersReturn(expected)
	}
}

// isFinal tells whether a caller would fare no better alone. A smaller allocation may not be refused, and a
// deadline may be longer than the round's timeout.
func isFinal(ctx context.Context, err error) bool {
	_, hasDeadline := ctx.Deadline()
	return errors.Is(err, ErrClosed) || !hasDeadline && (errors.Is(err, ErrTimeout) || errors.Is(err, ErrUnavailable))
}

// giveBack frees handles in the background, as a pool does with its stock when it is destroyed.
func (l *Ledger) giveBack(grants []Grant) {
	if pool, err := l.Pool(nil); err == nil {
		_ = pool.PutBack(grants...)
		pool.resource.close()
	}
}

package troveledger

// #include "shim.h"
import "C"

import (
	"context"
	"time"
)

// A Ledger is one ledger of a store. Small allocations and frees that goroutines make at once are merged.
type Ledger struct {
	resource *resource
	native   *C.trove_ledger
	// invalid is why it could not be opened.
	invalid error
	singles singles
}

func (l *Ledger) call(ctx context.Context, f func(*limit) status) error {
	if l.invalid != nil {
		return l.invalid
	}
	return l.resource.call(ctx, f)
}

// Ensure makes sure that the ledger exists and covers these ranges, and that it has this reuse delay unless
// that is 0. Only what differs is changed, and only that needs the admin role.
func (l *Ledger) Ensure(ctx context.Context, ranges []Extent, reuseDelay time.Duration) error {
	if reuseDelay < 0 {
		return invalidError("the reuse delay %v is negative; give 0 to leave it as it is", reuseDelay)
	}
	return l.call(ctx, func(limit *limit) status {
		return C.trove_ledger_ensure(l.native, limit, cExtents(ranges), length(ranges), millis(reuseDelay))
	})
}

// An Allocation says which handles to allocate.
type Allocation struct {
	Count uint64
	// Within is the ranges to take them from, or none for anywhere.
	Within []Extent
	// Partial accepts fewer, if there is at least one.
	Partial bool
	// Align, unless it is 0, makes them one block that starts at a multiple of this power of two.
	Align uint64
}

// Allocate allocates handles, all or none. The grants are in the order taken.
func (l *Ledger) Allocate(ctx context.Context, a Allocation) ([]Grant, error) {
	var grants *C.trove_ledger_grant
	var count C.size_t
	allocation := C.trove_ledger_allocation{
		count:        C.uint64_t(a.Count),
		within_count: length(a.Within),
		align:        C.uint64_t(a.Align),
		flags:        flag(a.Partial, C.TROVE_LEDGER_PARTIAL),
	}
	err := l.call(ctx, func(limit *limit) status {
		return C.shim_allocate(l.native, limit, allocation, cExtents(a.Within), &grants, &count)
	})
	return taken[Grant](grants, count), err
}

// Claim allocates exactly these handles, all of which must be free.
func (l *Ledger) Claim(ctx context.Context, extents ...Extent) ([]Grant, error) {
	var grants *C.trove_ledger_grant
	var count C.size_t
	err := l.call(ctx, func(limit *limit) status {
		return C.trove_ledger_claim(l.native, limit, cExtents(extents), length(extents), &grants, &count)
	})
	return taken[Grant](grants, count), err
}

// Free frees all of these handles or none. Either every grant has its generation, or every one has 0.
func (l *Ledger) Free(ctx context.Context, grants ...Grant) error {
	return l.call(ctx, func(limit *limit) status {
		return C.trove_ledger_free(l.native, limit, cGrants(grants), length(grants))
	})
}

// FreeIfHeld frees those grants that are still held whole, with their generations, and skips the others. So
// it can be repeated at any later time. It returns how many handles it freed.
func (l *Ledger) FreeIfHeld(ctx context.Context, grants ...Grant) (uint64, error) {
	var freed C.uint64_t
	err := l.call(ctx, func(limit *limit) status {
		return C.trove_ledger_free_if_held(l.native, limit, cGrants(grants), length(grants), &freed)
	})
	return uint64(freed), err
}

// Transfer gives all of these handles or none to the owner of that name, or with "" to no owner.
func (l *Ledger) Transfer(ctx context.Context, to string, grants ...Grant) error {
	return l.call(ctx, func(limit *limit) status {
		return C.trove_ledger_transfer(l.native, limit, cGrants(grants), length(grants), optionalText(to))
	})
}

// A State is where a handle is.
type State int

// The states.
const (
	// The ledger does not cover it.
	StateOutside   State = C.TROVE_LEDGER_STATE_OUTSIDE
	StateFree      State = C.TROVE_LEDGER_STATE_FREE
	StateAllocated State = C.TROVE_LEDGER_STATE_ALLOCATED
	// It is free again after the next rotation.
	StateRecentlyFreed State = C.TROVE_LEDGER_STATE_RECENTLY_FREED
	// It is free again one rotation later.
	StateOverflow State = C.TROVE_LEDGER_STATE_OVERFLOW
)

// A Resolution is what the ledger knows of one handle.
type Resolution struct {
	State State
	// Generation is 0 unless it is allocated.
	Generation uint64
	Owner      string
	// Reserved tells that only a claim can take it.
	Reserved bool
}

// Resolve finds out where a handle is now.
func (l *Ledger) Resolve(ctx context.Context, handle uint64) (Resolution, error) {
	var found *C.trove_ledger_resolution
	err := l.call(ctx, func(limit *limit) status {
		return C.trove_ledger_resolve(l.native, limit, C.uint64_t(handle), &found)
	})
	if err != nil {
		return Resolution{}, err
	}
	defer free(found)
	return Resolution{State(found.state), uint64(found.generation), C.GoString(found.owner), bool(found.reserved)}, nil
}

package troveledger

// #include "shim.h"
import "C"

import (
	"context"
	"time"
)

// An Owner is one incarnation of an owner of handles, such as one run of a node.
type Owner struct {
	resource    *resource
	native      *C.trove_ledger_owner
	ledger      *Ledger
	incarnation uint64
}

// StartOwner begins a new incarnation of the owner of this name. The server refuses the older ones from now
// on, and what they held waits for Reconcile.
//
// lease is 0 for none, or else at least a second. It is renewed in the background until the owner is closed.
// When it runs out, ALL of the owner's handles are freed.
func (l *Ledger) StartOwner(ctx context.Context, name string, lease time.Duration) (*Owner, error) {
	var owner *Owner
	err := l.call(ctx, func(limit *limit) status {
		var native *C.trove_ledger_owner
		started := C.trove_ledger_owner_start(l.native, limit, text(name), millis(lease), &native)
		if native != nil {
			resource := l.resource.newChild(func() { C.trove_ledger_owner_destroy(native) })
			ledger := &Ledger{resource: resource, native: C.trove_ledger_owner_ledger(native)}
			owner = &Owner{resource, native, ledger, uint64(C.trove_ledger_owner_incarnation(native))}
		}
		return started
	})
	return owner, err
}

// Ledger is the ledger, with every change made as this owner. Open the owner's pools on it.
func (o *Owner) Ledger() *Ledger { return o.ledger }

// Incarnation is the number of this incarnation.
func (o *Owner) Incarnation() uint64 { return o.incarnation }

// Reconciled is what reconciling did. Each list is cut off at 1,024 more extents than inUse has.
type Reconciled struct {
	// Freed is how many handles the owner held and did not use.
	Freed        uint64
	FreedExtents []Extent
	// Missing is how many it uses and does not hold with that generation. It must stop using them.
	Missing        uint64
	MissingExtents []Extent
}

// Reconcile frees what the owner held when it was started, but for inUse. Gather that after the start, and
// never from a scan that failed. Handles that the owner has got since are never freed. After a failure,
// repeat it with the same handles.
func (o *Owner) Reconcile(ctx context.Context, inUse []Grant) (Reconciled, error) {
	return o.reconcile(ctx, inUse, 0)
}

// ReconcileDryRun tells what Reconcile would do, and changes nothing.
func (o *Owner) ReconcileDryRun(ctx context.Context, inUse []Grant) (Reconciled, error) {
	return o.reconcile(ctx, inUse, C.TROVE_LEDGER_DRY_RUN)
}

func (o *Owner) reconcile(ctx context.Context, inUse []Grant, flags C.uint64_t) (Reconciled, error) {
	var done *C.trove_ledger_reconciled
	err := o.resource.call(ctx, func(limit *limit) status {
		return C.trove_ledger_owner_reconcile(o.native, limit, cGrants(inUse), length(inUse), flags, &done)
	})
	if err != nil {
		return Reconciled{}, err
	}
	defer free(done)
	return Reconciled{
		Freed:          uint64(done.freed),
		FreedExtents:   copied[Extent](done.freed_extents, done.freed_extent_count),
		Missing:        uint64(done.missing),
		MissingExtents: copied[Extent](done.missing_extents, done.missing_extent_count),
	}, nil
}

// TakeOver is for objects that are older than the ledger. It claims those of their handles that are free,
// takes those with no owner, and returns what it got. It passes over handles that wait out the reuse delay:
// keep them out of use, and ask again.
func (o *Owner) TakeOver(ctx context.Context, extents ...Extent) ([]Extent, error) {
	var got *C.trove_ledger_extent
	var count C.size_t
	err := o.resource.call(ctx, func(limit *limit) status {
		return C.trove_ledger_owner_take_over(o.native, limit, cExtents(extents), length(extents), &got, &count)
	})
	return taken[Extent](got, count), err
}

// Grants lists the owner's handles, lowest first, with the stock of its pools.
func (o *Owner) Grants(ctx context.Context) ([]Grant, error) {
	var grants *C.trove_ledger_grant
	var count C.size_t
	err := o.resource.call(ctx, func(limit *limit) status {
		return C.trove_ledger_owner_grants(o.native, limit, &grants, &count)
	})
	return taken[Grant](grants, count), err
}

// A Standing is whether an owner may use its handles, as far as this client knows.
type Standing int

// The standings.
const (
	StandingGood Standing = C.TROVE_LEDGER_STANDING_GOOD
	// No renewal has been answered for a whole term. This turns good again if the server was only down.
	StandingInDoubt Standing = C.TROVE_LEDGER_STANDING_IN_DOUBT
	// The server has refused it, or it is closed. Start again, and reconcile.
	StandingLost Standing = C.TROVE_LEDGER_STANDING_LOST
)

// Standing tells whether the owner may use its handles. It makes no call.
func (o *Owner) Standing() Standing {
	standing := StandingLost
	_ = o.resource.local(func() status {
		standing = Standing(C.trove_ledger_owner_standing(o.native))
		return C.TROVE_LEDGER_OK
	})
	return standing
}

// WaitUntilLost waits until the standing is not good, and returns why. With a lease, that is no later than
// the server frees the handles, even if it cannot be reached.
func (o *Owner) WaitUntilLost(ctx context.Context) error {
	return o.resource.wait(ctx, func(limit *limit) status { return C.trove_ledger_owner_wait_until_lost(o.native, limit) })
}

// Renew renews the lease now. With no lease, it checks that this is still the running incarnation.
func (o *Owner) Renew(ctx context.Context) error {
	return o.resource.call(ctx, func(limit *limit) status { return C.trove_ledger_owner_renew(o.native, limit) })
}

// ReleaseAll frees all of the owner's handles, which ends the incarnation. It returns their number.
func (o *Owner) ReleaseAll(ctx context.Context) (uint64, error) {
	var freed C.uint64_t
	err := o.resource.call(ctx, func(limit *limit) status { return C.trove_ledger_owner_release_all(o.native, limit, &freed) })
	return uint64(freed), err
}

// Close closes it with its pools, and always returns nil. The owner keeps its handles, until any lease runs out.
func (o *Owner) Close() error {
	o.resource.close()
	return nil
}

package troveledger

// #include "shim.h"
import "C"

import (
	"context"
	"errors"
	"time"
)

// PoolOptions say where a pool takes its blocks from, and how it sizes them. Zero leaves a field at its default.
type PoolOptions struct {
	// MinBlock is the size of the first and smallest block. The default is 16.
	MinBlock uint64
	// MaxBlock is the size of the largest. The default is 65,536. A pool holds at most one and a half.
	MaxBlock uint64
	// Lasts is how long a block should last at the recent rate. The default is a second.
	Lasts time.Duration
	// Within is the ranges to take handles from, or none for anywhere.
	Within []Extent
}

// A Pool hands out single handles from blocks that it fetches in the background. A crash never repeats a
// handle. It strands the stock, until the pool's owner starts again and reconciles. An owner's pool gives
// nothing unless its standing is good.
type Pool struct {
	resource *resource
	// waits has the calls that a Close ends before it frees the stock.
	waits  *resource
	native *C.trove_ledger_pool
}

// Pool opens a pool, which takes its first block when it is first asked. options may be nil.
func (l *Ledger) Pool(options *PoolOptions) (*Pool, error) {
	if l.invalid != nil {
		return nil, l.invalid
	}
	if options == nil {
		options = &PoolOptions{}
	}
	sizes := C.trove_ledger_pool_options{
		min_block:    C.uint64_t(options.MinBlock),
		max_block:    C.uint64_t(options.MaxBlock),
		lasts_ms:     millis(options.Lasts),
		within_count: length(options.Within),
	}
	var pool *Pool
	err := l.resource.local(func() status {
		var native *C.trove_ledger_pool
		opened := C.shim_pool_open(l.native, sizes, cExtents(options.Within), &native)
		if native != nil {
			resource := l.resource.newChild(func() { C.trove_ledger_pool_destroy(native) })
			pool = &Pool{resource, resource.newChild(func() {}), native}
		}
		return opened
	})
	return pool, err
}

// TryTake takes one handle if there is one in stock. It never waits, and starts any refill that is due.
func (p *Pool) TryTake() (grant Grant, ok bool) {
	p.resource.inUse.RLock()
	if !p.resource.isClosed {
		grant = goGrant(C.shim_try_take(p.native))
	}
	p.resource.inUse.RUnlock()
	return grant, grant.First != 0
}

// Take takes one handle. It waits, and looks at ctx, only when the stock is empty.
func (p *Pool) Take(ctx context.Context) (Grant, error) {
	if grant, ok := p.TryTake(); ok {
		return grant, nil
	}
	var grant C.trove_ledger_grant
	err := p.waits.call(ctx, func(limit *limit) status { return C.trove_ledger_pool_take(p.native, limit, &grant) })
	return goGrant(grant), err
}

// Reserve waits until count handles are in stock. They are for whoever takes them first.
func (p *Pool) Reserve(ctx context.Context, count uint64) error {
	return p.waits.call(ctx, func(limit *limit) status {
		return C.trove_ledger_pool_reserve(p.native, limit, C.uint64_t(count))
	})
}

// PutBack returns handles to the stock. They must be from this pool, each only once, and nothing may have stored or shown
// them, since they skip the reuse delay.
func (p *Pool) PutBack(grants ...Grant) error {
	return p.resource.local(func() status { return C.trove_ledger_pool_put_back(p.native, cGrants(grants), length(grants)) })
}

// InStock is how many handles are in stock.
func (p *Pool) InStock() (count uint64) {
	_ = p.resource.local(func() status {
		count = uint64(C.trove_ledger_pool_in_stock(p.native))
		return C.TROVE_LEDGER_OK
	})
	return count
}

// Close frees the stock. If that fails or is cut short, the rest is freed in the background.
func (p *Pool) Close(ctx context.Context) error {
	p.waits.close()
	defer p.resource.close()
	err := p.resource.call(ctx, func(limit *limit) status { return C.trove_ledger_pool_close(p.native, limit) })
	if errors.Is(err, ErrClosed) {
		return nil
	}
	return err
}

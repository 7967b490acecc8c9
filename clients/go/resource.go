package troveledger

// #include "shim.h"
import "C"

import (
	"context"
	"runtime"
	"sync"
	"time"
)

type (
	status = C.trove_ledger_status
	// A limit is what the library calls a context.
	limit = C.trove_ledger_context
)

// Each call in the library takes a thread. Beyond this many for a client, goroutines wait their turn.
const maxCalls = 256

// A resource guards objects of the library, which no call may be using when they are destroyed. Closing it
// cancels its calls, waits for them, closes its children, and then destroys the objects.
type resource struct {
	// inUse is read-locked by each call.
	inUse    sync.RWMutex
	isClosed bool
	closing  chan struct{}
	once     sync.Once
	// untilClosed is the limit of the calls whose context never ends.
	untilClosed *limit
	// calls is the semaphore for maxCalls, which all resources of a client share.
	calls chan struct{}

	parent   *resource
	mutex    sync.Mutex
	children map[*resource]struct{}
	destroy  []func()
}

func newResource() *resource {
	return &resource{
		closing:     make(chan struct{}),
		untilClosed: C.trove_ledger_context_new(0),
		children:    map[*resource]struct{}{},
	}
}

// newChild is called during a call, so that a close cannot miss the child.
func (r *resource) newChild(destroy func()) *resource {
	child := newResource()
	child.parent, child.calls, child.destroy = r, r.calls, []func(){destroy}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.children[child] = struct{}{}
	return child
}

func (r *resource) onClose(destroy func()) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.destroy = append(r.destroy, destroy)
}

func (r *resource) close() {
	r.once.Do(func() {
		close(r.closing)
		C.trove_ledger_context_cancel(r.untilClosed)
		r.inUse.Lock()
		r.isClosed = true
		r.inUse.Unlock()

		r.mutex.Lock()
		children := r.children
		r.children = nil
		r.mutex.Unlock()
		for child := range children {
			child.close()
		}
		for _, destroy := range r.destroy {
			destroy()
		}
		C.trove_ledger_context_destroy(r.untilClosed)
		if r.parent != nil {
			r.parent.mutex.Lock()
			delete(r.parent.children, r)
			r.parent.mutex.Unlock()
		}
	})
}

// checked runs a function of the library and returns its error. The library keeps that for each thread, so
// the goroutine must stay on its thread until it has read it.
func checked(f func() status) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if f() == C.TROVE_LEDGER_OK {
		return nil
	}
	return lastError()
}

// local is for a function that does not wait for the server.
func (r *resource) local(f func() status) error {
	r.inUse.RLock()
	defer r.inUse.RUnlock()
	if r.isClosed {
		return closedError(false)
	}
	return checked(f)
}

// call is for a function that waits for the server.
func (r *resource) call(ctx context.Context, f func(*limit) status) error {
	select {
	case r.calls <- struct{}{}:
		defer func() { <-r.calls }()
		return r.wait(ctx, f)
	case <-ctx.Done():
		return contextError(ctx, false)
	case <-r.closing:
		return closedError(false)
	}
}

// wait is a call that does not count against maxCalls, for one that may last for ever.
func (r *resource) wait(ctx context.Context, f func(*limit) status) error {
	if ctx.Err() != nil {
		return contextError(ctx, false)
	}
	limit := r.untilClosed
	if ctx.Done() != nil {
		var release func()
		limit, release = r.limitOf(ctx)
		defer release()
	}
	err := r.local(func() status { return f(limit) })
	if failure, _ := err.(*Error); failure != nil && failure.Kind == cancelled {
		if ctx.Err() != nil {
			return contextError(ctx, failure.MayHaveApplied)
		}
		return closedError(failure.MayHaveApplied)
	}
	return err
}

// limitOf makes a limit that is cancelled by ctx or by a close. The function releases it after the call.
func (r *resource) limitOf(ctx context.Context) (*limit, func()) {
	var timeout time.Duration
	if deadline, ok := ctx.Deadline(); ok {
		// The library stops retrying a little before its timeout, and it is ctx that should end the call.
		timeout = time.Until(deadline.Add(time.Second))
	}
	limit, returned := C.trove_ledger_context_new(millis(timeout)), make(chan struct{})
	go func() {
		select {
		case <-ctx.Done():
		case <-r.closing:
		case <-returned:
		}
		C.trove_ledger_context_cancel(limit)
		<-returned
		C.trove_ledger_context_destroy(limit)
	}()
	return limit, func() { close(returned) }
}

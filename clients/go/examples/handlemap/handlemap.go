// Package handlemap is the map that a user-space NFS server keeps between paths and file handles. Such a map is
// usually in memory, so every client gets stale handles after a restart. This one is the ledger's bindings.
package handlemap

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"

	"troveledger"
)

// ErrStale is for a handle that has been released, or was never given out: NFS3ERR_STALE.
var ErrStale = errors.New("stale file handle")

// A FileHandle is a handle and its generation, so that it never names a later file. For clients that might
// guess at handles, give out a troveledger.Token instead.
type FileHandle [16]byte

// grant refuses generation 0, which to the ledger would mean any.
func (h FileHandle) grant() (grant troveledger.Grant, ok bool) {
	handle, generation := binary.BigEndian.Uint64(h[:8]), binary.BigEndian.Uint64(h[8:])
	return troveledger.GrantOf(handle, generation), handle != 0 && generation != 0
}

// A Map is safe for many goroutines. Paths are keys, and so are unique within a ledger: give each server its own.
type Map struct {
	ledger *troveledger.Ledger
	name   string
	// mutex is locked for writing while the owner is replaced.
	mutex sync.RWMutex
	// owner is nil from a ReleaseAll, which ends its incarnation, until the next call.
	owner *troveledger.Owner
}

// Open starts the server of this name, with the handles that it had before. It has no lease and does not
// reconcile, since the bindings are the only record of what is in use.
func Open(ctx context.Context, ledger *troveledger.Ledger, name string) (*Map, error) {
	m := &Map{ledger: ledger, name: name}
	return m, m.startOwner(ctx)
}

// startOwner is called with the mutex locked for writing.
func (m *Map) startOwner(ctx context.Context) (err error) {
	if m.owner == nil {
		m.owner, err = m.ledger.StartOwner(ctx, m.name, 0)
	}
	return err
}

func (m *Map) withOwner(ctx context.Context, use func(*troveledger.Owner) error) error {
	m.mutex.RLock()
	if m.owner != nil {
		defer m.mutex.RUnlock()
		return use(m.owner)
	}
	m.mutex.RUnlock()
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if err := m.startOwner(ctx); err != nil {
		return err
	}
	return use(m.owner)
}

// Allocate returns the path's handle, which is the same until it is released.
func (m *Map) Allocate(ctx context.Context, path string) (handle FileHandle, err error) {
	err = m.withOwner(ctx, func(owner *troveledger.Owner) error {
		grant, _, err := owner.Ledger().GetOrAllocate(ctx, troveledger.NewBinding{Key: []byte(path)})
		binary.BigEndian.PutUint64(handle[:8], grant.Handle())
		binary.BigEndian.PutUint64(handle[8:], grant.Generation)
		return err
	})
	return handle, err
}

// Get returns the handle's path.
func (m *Map) Get(ctx context.Context, handle FileHandle) (string, error) {
	grant, ok := handle.grant()
	if !ok {
		return "", ErrStale
	}
	binding, err := m.ledger.Binding(ctx, grant)
	isGone := errors.Is(err, troveledger.ErrNotAllocated) || errors.Is(err, troveledger.ErrStaleGeneration)
	if isGone || err == nil && binding.Owner != m.name {
		return "", ErrStale
	}
	return string(binding.Key), err
}

// Release forgets a handle, as when its file is removed. One that is stale already is no error.
func (m *Map) Release(ctx context.Context, handle FileHandle) error {
	grant, ok := handle.grant()
	if !ok {
		return nil
	}
	return m.withOwner(ctx, func(owner *troveledger.Owner) error {
		_, err := owner.Ledger().FreeIfHeld(ctx, grant)
		return err
	})
}

// ReleaseAll forgets every handle.
func (m *Map) ReleaseAll(ctx context.Context) error {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if err := m.startOwner(ctx); err != nil {
		return err
	}
	_, err := m.owner.ReleaseAll(ctx)
	// Also after a failure, since the release may have been made.
	m.owner.Close()
	m.owner = nil
	return err
}

// Count is how many handles it has.
func (m *Map) Count(ctx context.Context) (count uint64, err error) {
	err = m.withOwner(ctx, func(owner *troveledger.Owner) error {
		grants, err := owner.Grants(ctx)
		for _, grant := range grants {
			count += grant.Count()
		}
		return err
	})
	return count, err
}

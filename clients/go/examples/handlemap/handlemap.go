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

func (h FileHandle) grant() troveledger.Grant {
	return troveledger.GrantOf(binary.BigEndian.Uint64(h[:8]), binary.BigEndian.Uint64(h[8:]))
}

// A Map is safe for many goroutines. Paths are keys, and so are unique within a ledger: give each server its own.
type Map struct {
	ledger *troveledger.Ledger
	name   string
	// mutex is locked for writing while the owner is replaced.
	mutex sync.RWMutex
	owner *troveledger.Owner
}

// Open starts the server of this name, with the handles that it had before. It has no lease and does not
// reconcile, since the bindings are the only record of what is in use.
func Open(ctx context.Context, ledger *troveledger.Ledger, name string) (*Map, error) {
	owner, err := ledger.StartOwner(ctx, name, 0)
	if err != nil {
		return nil, err
	}
	return &Map{ledger: ledger, name: name, owner: owner}, nil
}

// Allocate returns the path's handle, which is the same until it is released.
func (m *Map) Allocate(ctx context.Context, path string) (handle FileHandle, err error) {
	m.mutex.RLock()
	defer m.mutex.RUnlock()
	grant, _, err := m.owner.Ledger().GetOrAllocate(ctx, troveledger.NewBinding{Key: []byte(path)})
	binary.BigEndian.PutUint64(handle[:8], grant.Handle())
	binary.BigEndian.PutUint64(handle[8:], grant.Generation)
	return handle, err
}

// Get returns the handle's path.
func (m *Map) Get(ctx context.Context, handle FileHandle) (string, error) {
	// To the ledger, generation 0 would mean any.
	grant := handle.grant()
	if grant.Handle() == 0 || grant.Generation == 0 {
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
	m.mutex.RLock()
	defer m.mutex.RUnlock()
	_, err := m.owner.Ledger().FreeIfHeld(ctx, handle.grant())
	return err
}

// ReleaseAll forgets every handle.
func (m *Map) ReleaseAll(ctx context.Context) error {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	_, released := m.owner.ReleaseAll(ctx)
	// That ends the incarnation, and may have even if it failed.
	next, err := m.ledger.StartOwner(ctx, m.name, 0)
	if err != nil {
		return err
	}
	m.owner.Close()
	m.owner = next
	return released
}

// Count is how many handles it has.
func (m *Map) Count(ctx context.Context) (count uint64, err error) {
	m.mutex.RLock()
	defer m.mutex.RUnlock()
	grants, err := m.owner.Grants(ctx)
	for _, grant := range grants {
		count += grant.Last - grant.First + 1
	}
	return count, err
}

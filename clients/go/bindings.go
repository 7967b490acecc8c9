package troveledger

// #include "shim.h"
import "C"

import (
	"context"
	"unsafe"
)

// A NewBinding is the key for GetOrAllocate, and what else to bind if its handle is new. A key or a value has
// up to 4,096 bytes of any kind.
type NewBinding struct {
	Key, Value []byte
	// Parent is one allocated handle, or zero.
	Parent Grant
	// Acquire adds a reference if the handle is not new, so that the caller has one either way.
	Acquire bool
}

// A BindingUpdate changes a binding. What is nil or zero stays as it is.
type BindingUpdate struct {
	// A Key that is empty but not nil removes the key.
	Key, Value []byte
	Parent     Grant
	// NoParent removes the parent.
	NoParent bool
}

// A Binding is what is attached to an allocated handle.
type Binding struct {
	Grant      Grant
	Key, Value []byte
	// Parent is zero if it has none, or that one has been freed.
	Parent     Grant
	References uint64
	Owner      string
}

// callWith copies the key and the value to C's memory, since a struct points to them.
func (l *Ledger) callWith(
	ctx context.Context, key, value []byte, parent Grant, flags C.uint64_t,
	f func(*limit, *C.trove_ledger_binding_fields) status,
) (err error) {
	fields := C.trove_ledger_binding_fields{
		size: C.sizeof_trove_ledger_binding_fields, key_size: length(key), value_size: length(value), flags: flags,
	}
	if fields.parent, fields.parent_generation, err = parent.one(); err != nil {
		return err
	}
	if key != nil {
		fields.key = C.CBytes(key)
		defer C.free(fields.key)
	}
	if value != nil {
		fields.value = C.CBytes(value)
		defer C.free(fields.value)
	}
	return l.call(ctx, func(limit *limit) status { return f(limit, &fields) })
}

// callAbout makes a call about one handle.
func (l *Ledger) callAbout(ctx context.Context, grant Grant, f func(limit *limit, handle, generation C.uint64_t) status) error {
	handle, generation, err := grant.one()
	if err != nil {
		return err
	}
	return l.call(ctx, func(limit *limit) status { return f(limit, handle, generation) })
}

func goBinding(binding *C.trove_ledger_binding) Binding {
	return Binding{
		Grant:      goGrant(binding.grant),
		Key:        copied[byte](binding.key, binding.key_size),
		Value:      copied[byte](binding.value, binding.value_size),
		Parent:     goGrant(binding.parent),
		References: uint64(binding.references),
		Owner:      C.GoString(binding.owner),
	}
}

func takenBinding(binding *C.trove_ledger_binding) Binding {
	if binding == nil {
		return Binding{}
	}
	defer free(binding)
	return goBinding(binding)
}

// GetOrAllocate finds the handle that has the key. If there is none, it allocates and binds one in the same
// step, so callers that race get the same handle. That is not given back if the call is cut short.
func (l *Ledger) GetOrAllocate(ctx context.Context, b NewBinding) (grant Grant, created bool, err error) {
	var found C.trove_ledger_grant
	var isNew C.bool
	err = l.callWith(ctx, append([]byte{}, b.Key...), b.Value, b.Parent, flag(b.Acquire, C.TROVE_LEDGER_ACQUIRE),
		func(limit *limit, fields *C.trove_ledger_binding_fields) status {
			return C.trove_ledger_get_or_allocate(l.native, limit, fields, &found, &isNew)
		})
	return goGrant(found), bool(isNew), err
}

// Bind changes what is attached to one handle.
func (l *Ledger) Bind(ctx context.Context, grant Grant, u BindingUpdate) error {
	handle, generation, err := grant.one()
	if err != nil {
		return err
	}
	return l.callWith(ctx, u.Key, u.Value, u.Parent, flag(u.NoParent, C.TROVE_LEDGER_NO_PARENT),
		func(limit *limit, fields *C.trove_ledger_binding_fields) status {
			return C.trove_ledger_bind(l.native, limit, handle, generation, fields)
		})
}

// Binding reads what is attached to one handle, which must be allocated.
func (l *Ledger) Binding(ctx context.Context, grant Grant) (Binding, error) {
	var found *C.trove_ledger_binding
	err := l.callAbout(ctx, grant, func(limit *limit, handle, generation C.uint64_t) status {
		return C.trove_ledger_get_binding(l.native, limit, handle, generation, &found)
	})
	return takenBinding(found), err
}

// LookUp finds the binding that has this key, or fails with ErrKeyNotFound.
func (l *Ledger) LookUp(ctx context.Context, key []byte) (Binding, error) {
	var found *C.trove_ledger_binding
	err := l.call(ctx, func(limit *limit) status {
		return C.trove_ledger_look_up(l.native, limit, plain(key), length(key), &found)
	})
	return takenBinding(found), err
}

// Bindings lists those of the owner of this name, or with "" all of them, lowest handle first.
func (l *Ledger) Bindings(ctx context.Context, owner string) ([]Binding, error) {
	var found **C.trove_ledger_binding
	var count C.size_t
	err := l.call(ctx, func(limit *limit) status {
		return C.trove_ledger_list_bindings(l.native, limit, optionalText(owner), &found, &count)
	})
	defer free(found)
	var all []Binding
	for _, binding := range unsafe.Slice(found, count) {
		all = append(all, goBinding(binding))
	}
	return all, err
}

// Acquire adds a reference to one handle, which starts with one. It returns how many it has.
func (l *Ledger) Acquire(ctx context.Context, grant Grant) (uint64, error) {
	var references C.uint64_t
	err := l.callAbout(ctx, grant, func(limit *limit, handle, generation C.uint64_t) status {
		return C.trove_ledger_acquire(l.native, limit, handle, generation, &references)
	})
	return uint64(references), err
}

// Release drops a reference to one handle, and frees it with the last. It returns how many are left.
func (l *Ledger) Release(ctx context.Context, grant Grant) (uint64, error) {
	var references C.uint64_t
	err := l.callAbout(ctx, grant, func(limit *limit, handle, generation C.uint64_t) status {
		return C.trove_ledger_release(l.native, limit, handle, generation, &references)
	})
	return uint64(references), err
}

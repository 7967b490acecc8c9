package troveledger

// #include "shim.h"
import "C"

import (
	"strings"
	"time"
	"unsafe"
)

// An Extent is the handles from First to Last, both included. A handle is any number but 0.
type Extent struct{ First, Last uint64 }

// A Grant is allocated handles with their generation, which differs each time that a handle is allocated.
// Store it with the object. In a request, a generation of 0 means any, and so also matches a later holder.
type Grant struct{ First, Last, Generation uint64 }

// GrantOf is the grant of one handle.
func GrantOf(handle, generation uint64) Grant { return Grant{handle, handle, generation} }

// Count is how many handles it has. Allocate and Claim may give many in one grant.
func (g Grant) Count() uint64 { return g.Last - g.First + 1 }

// Handle is the handle of a grant of one, as from AllocateOne or a Pool. Of any other it is only the first.
func (g Grant) Handle() uint64 { return g.First }

// one is for a call about one handle.
func (g Grant) one() (handle, generation C.uint64_t, err error) {
	if g.First != g.Last {
		err = invalidError("the grant %d-%d is not of one handle; make it with GrantOf", g.First, g.Last)
	}
	return C.uint64_t(g.First), C.uint64_t(g.Generation), err
}

func goGrant(grant C.trove_ledger_grant) Grant {
	return Grant{uint64(grant.first), uint64(grant.last), uint64(grant.generation)}
}

// first is the start of a slice, as the C type that has the same layout.
func first[T, S any](items []S) *T {
	if len(items) == 0 {
		return nil
	}
	return (*T)(unsafe.Pointer(&items[0]))
}

func cExtents(extents []Extent) *C.trove_ledger_extent { return first[C.trove_ledger_extent](extents) }
func cGrants(grants []Grant) *C.trove_ledger_grant     { return first[C.trove_ledger_grant](grants) }
func length[T any](items []T) C.size_t                 { return C.size_t(len(items)) }

// copied is an array of the library's, as the Go type that has the same layout.
func copied[T, S any](items *S, count C.size_t) []T {
	return append([]T(nil), unsafe.Slice((*T)(unsafe.Pointer(items)), count)...)
}

// taken is like copied, and also frees the array.
func taken[T, S any](items *S, count C.size_t) []T {
	defer free(items)
	return copied[T](items, count)
}

func free[T any](result *T) { C.free(unsafe.Pointer(result)) }

// text is a C string in Go's memory, for the length of one call. A NUL would cut it short, so that becomes a
// byte which is not UTF-8, and which the library refuses.
func text(s string) *C.char {
	return first[C.char]([]byte(strings.ReplaceAll(s, "\x00", "\xff") + "\x00"))
}

func optionalText(s string) *C.char {
	if s == "" {
		return nil
	}
	return text(s)
}

// millis rounds up, since to the library 0 means none. A negative duration becomes 1 ms.
func millis(d time.Duration) C.uint64_t {
	if d == 0 {
		return 0
	} else if d < 0 {
		return 1
	}
	return C.uint64_t((d-1)/time.Millisecond + 1)
}

func flag(isSet bool, flag C.uint64_t) C.uint64_t {
	if isSet {
		return flag
	}
	return 0
}

// plain copies the bytes, since cgo refuses bytes that lie in a struct with pointers.
func plain(bytes []byte) unsafe.Pointer {
	return unsafe.Pointer(first[byte](append([]byte(nil), bytes...)))
}

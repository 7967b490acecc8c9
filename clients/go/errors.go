package troveledger

// #include "shim.h"
import "C"

import (
	"context"
	"fmt"
	"time"
)

// A Kind is a kind of failure. Test for one with errors.Is(err, troveledger.ErrExhausted).
type Kind int32

// The kinds of failure. Later releases may add more.
const (
	// Anything not listed, such as a refusal that is newer than this library, or a fault in it.
	ErrOther Kind = C.TROVE_LEDGER_OTHER
	// An argument, a setting or the request is not valid, whatever the state of the ledger.
	ErrInvalidRequest Kind = C.TROVE_LEDGER_INVALID_REQUEST
	// The server could not be reached, or is overloaded or stopping, or its cluster has no leader.
	ErrUnavailable Kind = C.TROVE_LEDGER_UNAVAILABLE
	// No answer came in time.
	ErrTimeout Kind = C.TROVE_LEDGER_TIMEOUT
	// The server does not know the caller, or it needs TLS.
	ErrUnauthenticated Kind = C.TROVE_LEDGER_UNAUTHENTICATED
	// The caller's role or limits do not allow the call.
	ErrPermissionDenied Kind = C.TROVE_LEDGER_PERMISSION_DENIED
	// The address leads to another store than the one that this client knows.
	ErrWrongStore Kind = C.TROVE_LEDGER_WRONG_STORE
	// The session ended while the change was unanswered, so its outcome cannot be learned.
	ErrSessionEnded Kind = C.TROVE_LEDGER_SESSION_ENDED
	// The store's format, or the server's release, is too old for this.
	ErrUpgradeNeeded Kind = C.TROVE_LEDGER_UPGRADE_NEEDED
	// The request or its result would be over one of the server's limits.
	ErrLimitReached Kind = C.TROVE_LEDGER_LIMIT_REACHED
	// The server's disk is full. Reads still work.
	ErrDiskFull Kind = C.TROVE_LEDGER_DISK_FULL
	// There is no ledger of that name.
	ErrLedgerNotFound Kind = C.TROVE_LEDGER_LEDGER_NOT_FOUND
	// The ledger allocates nothing until it is resumed after a restore, or its import is whole.
	ErrPaused Kind = C.TROVE_LEDGER_PAUSED
	// A range cannot be added to the ledger.
	ErrRangeConflict Kind = C.TROVE_LEDGER_RANGE_CONFLICT
	// Too few handles are free.
	ErrExhausted Kind = C.TROVE_LEDGER_EXHAUSTED
	// A handle that the call names is not allocated.
	ErrNotAllocated Kind = C.TROVE_LEDGER_NOT_ALLOCATED
	// A handle that the call names has been allocated again since.
	ErrStaleGeneration Kind = C.TROVE_LEDGER_STALE_GENERATION
	// A handle to be claimed is not free.
	ErrNotFree Kind = C.TROVE_LEDGER_NOT_FREE
	// There is no owner of that name.
	ErrOwnerNotFound Kind = C.TROVE_LEDGER_OWNER_NOT_FOUND
	// A handle is not held by the owner that the call was made as.
	ErrNotOwner Kind = C.TROVE_LEDGER_NOT_OWNER
	// The owner would hold more handles than its quota.
	ErrQuotaExceeded Kind = C.TROVE_LEDGER_QUOTA_EXCEEDED
	// The call was not made as the owner's running incarnation.
	ErrStaleIncarnation Kind = C.TROVE_LEDGER_STALE_INCARNATION
	// The owner's lease ran out, and its handles were freed.
	ErrLeaseLost Kind = C.TROVE_LEDGER_LEASE_LOST
	// The owner's lease could not be renewed in time, and may have run out.
	ErrLeaseInDoubt Kind = C.TROVE_LEDGER_LEASE_IN_DOUBT
	// The owner that handles were to be given to has lost its lease.
	ErrReceiverLapsed Kind = C.TROVE_LEDGER_RECEIVER_LAPSED
	// Another handle has the key.
	ErrKeyExists Kind = C.TROVE_LEDGER_KEY_EXISTS
	// No handle has the key.
	ErrKeyNotFound Kind = C.TROVE_LEDGER_KEY_NOT_FOUND
	// The handle would be its own ancestor.
	ErrCycle Kind = C.TROVE_LEDGER_CYCLE
	// There is no export of that name.
	ErrExportNotFound Kind = C.TROVE_LEDGER_EXPORT_NOT_FOUND
	// The store or the keyring has no signing key with that id.
	ErrSigningKeyNotFound Kind = C.TROVE_LEDGER_SIGNING_KEY_NOT_FOUND
	// The token is malformed or altered, or the server has no key that signed it.
	ErrTokenForged Kind = C.TROVE_LEDGER_TOKEN_FORGED
	// The token's handle has been freed since.
	ErrTokenStale Kind = C.TROVE_LEDGER_TOKEN_STALE
	// The token is outside its export's rules.
	ErrTokenDenied Kind = C.TROVE_LEDGER_TOKEN_DENIED
	// The object, or what it was made from, has been closed.
	ErrClosed Kind = C.TROVE_LEDGER_POOL_CLOSED

	cancelled Kind = C.TROVE_LEDGER_CANCELLED
)

var kindNames = map[Kind]string{
	ErrOther:              "other",
	ErrInvalidRequest:     "invalid request",
	ErrUnavailable:        "unavailable",
	ErrTimeout:            "timeout",
	ErrUnauthenticated:    "unauthenticated",
	ErrPermissionDenied:   "permission denied",
	ErrWrongStore:         "wrong store",
	ErrSessionEnded:       "session ended",
	ErrUpgradeNeeded:      "upgrade needed",
	ErrLimitReached:       "limit reached",
	ErrDiskFull:           "disk full",
	ErrLedgerNotFound:     "ledger not found",
	ErrPaused:             "paused",
	ErrRangeConflict:      "range conflict",
	ErrExhausted:          "exhausted",
	ErrNotAllocated:       "not allocated",
	ErrStaleGeneration:    "stale generation",
	ErrNotFree:            "not free",
	ErrOwnerNotFound:      "owner not found",
	ErrNotOwner:           "not owner",
	ErrQuotaExceeded:      "quota exceeded",
	ErrStaleIncarnation:   "stale incarnation",
	ErrLeaseLost:          "lease lost",
	ErrLeaseInDoubt:       "lease in doubt",
	ErrReceiverLapsed:     "receiver lapsed",
	ErrKeyExists:          "key exists",
	ErrKeyNotFound:        "key not found",
	ErrCycle:              "cycle",
	ErrExportNotFound:     "export not found",
	ErrSigningKeyNotFound: "signing key not found",
	ErrTokenForged:        "token forged",
	ErrTokenStale:         "token stale",
	ErrTokenDenied:        "token denied",
	ErrClosed:             "closed",
	cancelled:             "cancelled",
}

func (k Kind) Error() string {
	if name, ok := kindNames[k]; ok {
		return name
	}
	return kindNames[ErrOther]
}

// An Error is a failed call. errors.Is matches its Kind, and the error of a context that ended it.
type Error struct {
	Kind Kind
	// Message says what was refused and what to do next.
	Message string
	// MayHaveApplied tells that the change may have been made although no reply came. If not, nothing
	// changed.
	MayHaveApplied bool
	// RetryAfter is when a retry may succeed, as when freed handles come back, or 0 if that is not known.
	RetryAfter time.Duration
	// LargestFreeBlock is the longest block that is free, if a contiguous allocation found none long enough.
	LargestFreeBlock uint64

	cause error
}

func (e *Error) Error() string { return "trove-ledger: " + e.Message }

// Is reports whether target is its Kind.
func (e *Error) Is(target error) bool { return target == e.Kind }

// Unwrap returns the error of the context that ended the call, if one did.
func (e *Error) Unwrap() error { return e.cause }

func lastError() *Error {
	last := C.trove_ledger_last_error()
	return &Error{
		Kind:             Kind(last.status),
		Message:          C.GoString(last.message),
		MayHaveApplied:   bool(last.may_have_applied),
		RetryAfter:       time.Duration(last.retry_after_ms) * time.Millisecond,
		LargestFreeBlock: uint64(last.largest_free_block),
	}
}

func closedError(mayHaveApplied bool) *Error {
	return &Error{Kind: ErrClosed, Message: "this, or what it was made from, has been closed", MayHaveApplied: mayHaveApplied}
}

func contextError(ctx context.Context, mayHaveApplied bool) *Error {
	kind := cancelled
	if ctx.Err() == context.DeadlineExceeded {
		kind = ErrTimeout
	}
	return &Error{Kind: kind, Message: ctx.Err().Error(), MayHaveApplied: mayHaveApplied, cause: ctx.Err()}
}

func invalidError(format string, values ...any) *Error {
	return &Error{Kind: ErrInvalidRequest, Message: fmt.Sprintf(format, values...)}
}

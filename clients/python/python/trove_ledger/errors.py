"""An exception for each kind of failure. All derive from `Error`."""

import builtins
from datetime import timedelta


class Error(Exception):
    """A failed call. Its text says what was refused and what to do next.

    It is raised itself only for a failure of no known kind.
    """

    may_have_applied: bool = False
    """Whether the change may have been made although no reply came. If not, nothing changed."""
    retry_after: timedelta | None = None
    """When a retry may succeed, as when freed handles come back."""
    largest_free_block: int | None = None
    """For a contiguous allocation that found no block: the longest one that is free."""


class InvalidRequestError(Error, ValueError):
    """The request, or the address, is not valid whatever the state of the ledger."""


class RequestIdReusedError(Error):
    """The request id was already used for a different request."""


class LedgerNotFoundError(Error):
    """There is no ledger of that name."""


class LedgerExistsError(Error):
    """There already is a ledger of that name."""


class ExhaustedError(Error):
    """Too few handles are free. See `retry_after`."""


class LimitReachedError(Error):
    """The request, its reply or its result would be over one of the server's limits."""


class DiskFullError(Error):
    """The server's disk is full. Reads still work."""


class NotAllocatedError(Error):
    """A handle that the call names is not allocated."""


class StaleGenerationError(Error):
    """A handle that the call names has been allocated again since."""


class NotFreeError(Error):
    """A handle to be claimed or removed is not free."""


class RangeConflictError(Error):
    """The ledger already covers a handle to be added, or would be left with none."""


class LedgerInUseError(Error):
    """The ledger to be deleted has handles allocated."""


class PausedError(Error):
    """The ledger allocates nothing until it is resumed, or its import is whole."""


class NotPausedError(Error):
    """The call is only for a paused ledger."""


class WrongStoreError(Error):
    """The address leads to another store than the one this client knows."""


class UnavailableError(Error, ConnectionError):
    """The server is out of reach, overloaded or stopping, or its cluster has no leader."""


class TimeoutError(Error, builtins.TimeoutError):
    """The server did not answer before the deadline."""


class PoolClosedError(Error):
    """The pool has been closed."""


class OwnerNotFoundError(Error):
    """There is no owner of that name."""


class OwnerInUseError(Error):
    """The owner to be deleted holds handles."""


class NotOwnerError(Error):
    """A handle is not held by the owner that the call was made as."""


class QuotaExceededError(Error):
    """The owner would hold more handles than its quota."""


class StaleIncarnationError(Error):
    """The call was not made as the owner's running incarnation."""


class LeaseLostError(Error):
    """The owner's lease ran out, and its handles were freed."""


class LeaseInDoubtError(Error):
    """The owner's lease could not be renewed in time, and may have run out."""


class ReceiverLapsedError(Error):
    """The owner that handles were to be given to has lost its lease."""


class KeyExistsError(Error):
    """Another handle has the key."""


class CycleError(Error):
    """The handle would be its own ancestor."""


class ExportNotFoundError(Error):
    """There is no export of that name."""


class ExportExistsError(Error):
    """There already is an export of that name."""


class SigningKeyNotFoundError(Error):
    """The store has no signing key with that id."""


class SigningKeyInUseError(Error):
    """The key to be retired is the one that signs."""


class UnauthenticatedError(Error):
    """The server does not know the caller, or it needs TLS."""


class PermissionDeniedError(Error):
    """The caller's role or limits do not allow the call."""


class MembershipRefusedError(Error):
    """A member cannot be added to the cluster, or removed from it, as things stand."""


class UpgradeRefusedError(Error):
    """The format cannot be raised while a server is down, or runs too old a release."""


class UpgradeNeededError(Error):
    """The store's format, or the server's release, is too old for this."""


class SessionEndedError(Error):
    """The session ended while the change was unanswered, so its outcome is not known."""


class ClosedError(Error):
    """The object, or its client, has been closed."""


class ForkedError(Error):
    """The object was made before a fork, and this is the child. Connect anew."""


class TokenForgedError(Error):
    """The token is malformed or altered, or the server has no key that signed it."""


class TokenStaleError(Error):
    """The token's handle has been freed since."""


class TokenDeniedError(Error):
    """The token is outside its export's rules, or of another ledger."""


def _of_kind(
    kind: str,
    message: str,
    may_have_applied: bool,
    retry_after: timedelta | None,
    largest_free_block: int | None,
) -> Error:
    error: Error = globals().get(f"{kind}Error", Error)(message)
    error.may_have_applied = may_have_applied
    error.retry_after = retry_after
    error.largest_free_block = largest_free_block
    return error

// libtrove_ledger, the C client of trove-ledger. Link with `pkg-config --libs trove-ledger`.
// cbindgen makes this file from the library's source.
//
// Errors. A function that can fail returns a status, and `trove_ledger_last_error` has the details.
// Its results are then zero or NULL. Calls are retried until their timeout, and no retry makes a
// change twice.
//
// Ownership. Arguments are only read during the call. A result of an opaque type goes to its
// `_destroy`, which also takes NULL. Objects may be destroyed in any order. Any other result that
// comes through a pointer to a pointer is one block from malloc, with all that it points to: give it
// to `free`.
//
// NULL. A `context` may always be NULL, and so may whatever says so. Any other NULL is refused, but
// for an array of no items. Strings are UTF-8.
//
// Threads. Any number of threads may use an object at once, unless it says otherwise. It must not be
// destroyed while a call uses it. A function waits only if it takes a context, reads a file or
// destroys something. None is for a signal handler, or safe against pthread_cancel.
//
// Signals. The library sets no handler, its threads block every signal, and it raises no SIGPIPE.
//
// Forks. In a child, clients, ledgers, owners, pools and contexts of the parent give
// TROVE_LEDGER_FORKED, and destroying them gives back nothing. The child may connect anew.
//
// Growth. A struct that begins with `size` may get more fields. Zero it, and set `size` to its sizeof.


#ifndef TROVE_LEDGER_H
#define TROVE_LEDGER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// A flag for `trove_ledger_get_or_allocate`: it adds a reference if the handle is not new, so that the
// caller has one either way.
#define TROVE_LEDGER_ACQUIRE 1

// A flag for `trove_ledger_bind`: it removes the parent.
#define TROVE_LEDGER_NO_PARENT 2

// A flag of an allocation: it accepts fewer handles, if there is at least one.
#define TROVE_LEDGER_PARTIAL 1

// A flag for reconciling: it changes nothing.
#define TROVE_LEDGER_DRY_RUN 1

// A flag for verifying: the token was presented in order to change the object.
#define TROVE_LEDGER_TO_WRITE 1

// How a call ended. The numbers never change, and later releases may add more.
enum trove_ledger_status
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // It succeeded.
    TROVE_LEDGER_OK = 0,
    // Anything not listed, such as a refusal that is newer than this library, or a fault in it.
    TROVE_LEDGER_OTHER = 1,
    // An argument, a setting or the request is not valid, whatever the state of the ledger.
    TROVE_LEDGER_INVALID_REQUEST = 2,
    // The server could not be reached, or is overloaded or stopping, or its cluster has no leader.
    TROVE_LEDGER_UNAVAILABLE = 3,
    // No answer came in time.
    TROVE_LEDGER_TIMEOUT = 4,
    // The context was cancelled.
    TROVE_LEDGER_CANCELLED = 5,
    // The object was made before a fork, and this is the child. Connect anew.
    TROVE_LEDGER_FORKED = 6,
    // The server does not know the caller, or it needs TLS.
    TROVE_LEDGER_UNAUTHENTICATED = 7,
    // The caller's role or limits do not allow the call.
    TROVE_LEDGER_PERMISSION_DENIED = 8,
    // The address leads to another store than the one that this client knows.
    TROVE_LEDGER_WRONG_STORE = 9,
    // The session ended while the change was unanswered, so its outcome cannot be learned.
    TROVE_LEDGER_SESSION_ENDED = 10,
    // The store's format, or the server's release, is too old for this.
    TROVE_LEDGER_UPGRADE_NEEDED = 11,
    // The request or its result would be over one of the server's limits.
    TROVE_LEDGER_LIMIT_REACHED = 12,
    // The server's disk is full. Reads still work.
    TROVE_LEDGER_DISK_FULL = 13,
    // There is no ledger of that name.
    TROVE_LEDGER_LEDGER_NOT_FOUND = 14,
    // The ledger allocates nothing until it is resumed after a restore, or its import is whole.
    TROVE_LEDGER_PAUSED = 15,
    // A range cannot be added to the ledger.
    TROVE_LEDGER_RANGE_CONFLICT = 16,
    // Too few handles are free.
    TROVE_LEDGER_EXHAUSTED = 17,
    // A handle that the call names is not allocated.
    TROVE_LEDGER_NOT_ALLOCATED = 18,
    // A handle that the call names has been allocated again since.
    TROVE_LEDGER_STALE_GENERATION = 19,
    // A handle to be claimed is not free.
    TROVE_LEDGER_NOT_FREE = 20,
    // The pool has nothing to give without waiting.
    TROVE_LEDGER_POOL_EMPTY = 21,
    // The pool has been closed.
    TROVE_LEDGER_POOL_CLOSED = 22,
    // There is no owner of that name.
    TROVE_LEDGER_OWNER_NOT_FOUND = 23,
    // A handle is not held by the owner that the call was made as.
    TROVE_LEDGER_NOT_OWNER = 24,
    // The owner would hold more handles than its quota.
    TROVE_LEDGER_QUOTA_EXCEEDED = 25,
    // The call was not made as the owner's running incarnation.
    TROVE_LEDGER_STALE_INCARNATION = 26,
    // The owner's lease ran out, and its handles were freed.
    TROVE_LEDGER_LEASE_LOST = 27,
    // The owner's lease could not be renewed in time, and may have run out.
    TROVE_LEDGER_LEASE_IN_DOUBT = 28,
    // The owner that handles were to be given to has lost its lease.
    TROVE_LEDGER_RECEIVER_LAPSED = 29,
    // Another handle has the key.
    TROVE_LEDGER_KEY_EXISTS = 30,
    // No handle has the key.
    TROVE_LEDGER_KEY_NOT_FOUND = 31,
    // The handle would be its own ancestor.
    TROVE_LEDGER_CYCLE = 32,
    // There is no export of that name.
    TROVE_LEDGER_EXPORT_NOT_FOUND = 33,
    // The store or the keyring has no signing key with that id.
    TROVE_LEDGER_SIGNING_KEY_NOT_FOUND = 34,
    // The token is malformed or altered, or the server has no key that signed it.
    TROVE_LEDGER_TOKEN_FORGED = 35,
    // The token's handle has been freed since.
    TROVE_LEDGER_TOKEN_STALE = 36,
    // The token is outside its export's rules.
    TROVE_LEDGER_TOKEN_DENIED = 37,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum trove_ledger_status trove_ledger_status;
#else
typedef int32_t trove_ledger_status;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// Where a handle is.
enum trove_ledger_state
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // The ledger does not cover it.
    TROVE_LEDGER_STATE_OUTSIDE = 0,
    // It is ready to be allocated or claimed.
    TROVE_LEDGER_STATE_FREE = 1,
    // Someone holds it.
    TROVE_LEDGER_STATE_ALLOCATED = 2,
    // It was freed, and is free again after the next rotation.
    TROVE_LEDGER_STATE_RECENTLY_FREED = 3,
    // It was freed, and is free again one rotation later.
    TROVE_LEDGER_STATE_OVERFLOW = 4,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum trove_ledger_state trove_ledger_state;
#else
typedef int32_t trove_ledger_state;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// How serious a line of the log is.
enum trove_ledger_log_level
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // Something will not work again by itself.
    TROVE_LEDGER_LOG_ERROR = 1,
    // The server does not answer, or work in the background has failed.
    TROVE_LEDGER_LOG_WARNING = 2,
    // The server answers again, or a ledger was set up.
    TROVE_LEDGER_LOG_INFO = 3,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum trove_ledger_log_level trove_ledger_log_level;
#else
typedef int32_t trove_ledger_log_level;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// Whether an incarnation may use its handles, as far as this client knows.
enum trove_ledger_standing
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // Its lease is running, or it has none and no call has been refused.
    TROVE_LEDGER_STANDING_GOOD = 0,
    // No renewal has been answered for a whole term. This turns good again if the server was only down.
    TROVE_LEDGER_STANDING_IN_DOUBT = 1,
    // The server has refused it, or this is a forked child. Start again, and reconcile.
    TROVE_LEDGER_STANDING_LOST = 2,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum trove_ledger_standing trove_ledger_standing;
#else
typedef int32_t trove_ledger_standing;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// One ledger of a store. Small allocations and frees that threads make at once are merged.
typedef struct trove_ledger trove_ledger;

// A connection to one store, which restores itself when it breaks. It has one thread of its own.
typedef struct trove_ledger_client trove_ledger_client;

// Limits the calls that it is passed to. Any number of them may share it, on any threads.
//
// The handles of an allocation or claim that it cuts short are freed in the background.
typedef struct trove_ledger_context trove_ledger_context;

// The secret keys of a store, with which anyone can make any of its tokens. It makes no call, and so also
// works after a fork. Get it again after each rotation or retirement.
typedef struct trove_ledger_keyring trove_ledger_keyring;

// Where and how to connect. Only one thread may use it while it is being set.
typedef struct trove_ledger_options trove_ledger_options;

// One incarnation of an owner of handles, such as one run of a node.
typedef struct trove_ledger_owner trove_ledger_owner;

// Hands out single handles from blocks that it has already allocated, and fetches the next block in
// the background. A crash never repeats a handle. It strands the stock, until the pool's owner
// starts again and reconciles. An owner's pool gives nothing unless its standing is good.
typedef struct trove_ledger_pool trove_ledger_pool;

// What to attach to a handle. A key or a value is up to 4,096 bytes of any kind.
typedef struct trove_ledger_binding_fields {
    // `sizeof(trove_ledger_binding_fields)`.
    size_t size;
    // No two handles of a ledger have the same.
    const void *key;
    // Its length.
    size_t key_size;
    // It means nothing to the ledger.
    const void *value;
    // Its length.
    size_t value_size;
    // An allocated handle, or 0.
    uint64_t parent;
    // The parent's, or 0 for any.
    uint64_t parent_generation;
    // `TROVE_LEDGER_ACQUIRE`, `TROVE_LEDGER_NO_PARENT` or 0.
    uint64_t flags;
} trove_ledger_binding_fields;

// Allocated handles with their generation, which differs each time that a handle is allocated. For one
// handle, `first` and `last` are equal.
typedef struct trove_ledger_grant {
    // The lowest.
    uint64_t first;
    // The highest.
    uint64_t last;
    // Store it with the object. In a request 0 means any, and so also matches a later holder.
    uint64_t generation;
} trove_ledger_grant;

// What is attached to an allocated handle. Later releases may add fields at the end.
typedef struct trove_ledger_binding {
    // The handle and its generation.
    struct trove_ledger_grant grant;
    // A zero byte follows it, so that text can be used as a string.
    const char *key;
    // Its length, which is 0 if there is none.
    size_t key_size;
    // A zero byte follows it too.
    const char *value;
    // Its length.
    size_t value_size;
    // All zero if it has none, or that one has been freed.
    struct trove_ledger_grant parent;
    // At least 1.
    uint64_t references;
    // NULL unless it has one.
    const char *owner;
} trove_ledger_binding;

// The handles from `first` to `last`, both included. A handle is any number but 0.
typedef struct trove_ledger_extent {
    // The lowest.
    uint64_t first;
    // The highest.
    uint64_t last;
} trove_ledger_extent;

// Which handles to allocate.
typedef struct trove_ledger_allocation {
    // `sizeof(trove_ledger_allocation)`.
    size_t size;
    // How many.
    uint64_t count;
    // The ranges to take them from, or none for anywhere.
    const struct trove_ledger_extent *within;
    // How many ranges.
    size_t within_count;
    // Unless 0, they are one block that starts at a multiple of this power of two.
    uint64_t align;
    // `TROVE_LEDGER_PARTIAL`, or 0.
    uint64_t flags;
} trove_ledger_allocation;

// What the ledger knows of one handle. Later releases may add fields at the end.
typedef struct trove_ledger_resolution {
    // Where it is.
    trove_ledger_state state;
    // Whether only a claim can take it.
    bool reserved;
    // 0 unless it is allocated.
    uint64_t generation;
    // NULL unless it has one.
    const char *owner;
} trove_ledger_resolution;

// Takes one line of UTF-8, which lasts until it returns. It is called from any thread, also from
// several at once. It should be quick, and may call nothing that takes a context.
typedef void (*trove_ledger_log_callback)(void *data,
                                          trove_ledger_log_level level,
                                          const char *message);

// What reconciling did. The counts are exact, but each list is cut off at 1,024 more extents than
// `in_use` has. Later releases may add fields at the end.
typedef struct trove_ledger_reconciled {
    // How many handles the owner held and did not use.
    uint64_t freed;
    // Those handles, lowest first.
    const struct trove_ledger_extent *freed_extents;
    // How many extents.
    size_t freed_extent_count;
    // How many handles it uses and does not hold with that generation. It must stop using them.
    uint64_t missing;
    // Those handles, lowest first.
    const struct trove_ledger_extent *missing_extents;
    // How many extents.
    size_t missing_extent_count;
} trove_ledger_reconciled;

// Where a pool takes its blocks from, and how it sizes them. 0 leaves a field at its default.
typedef struct trove_ledger_pool_options {
    // `sizeof(trove_ledger_pool_options)`.
    size_t size;
    // The size of the first and smallest block. The default is 16.
    uint64_t min_block;
    // The size of the largest block. The default is 65,536. A pool holds at most one and a half.
    uint64_t max_block;
    // How long a block should last at the recent rate. The default is 1,000.
    uint64_t lasts_ms;
    // The ranges to take handles from, or none for anywhere.
    const struct trove_ledger_extent *within;
    // How many ranges.
    size_t within_count;
} trove_ledger_pool_options;

// A ledger's statistics. Later releases may add fields at the end.
typedef struct trove_ledger_stats {
    // The handles of the ledger, which the next five add up to.
    uint64_t total;
    // Those that can be allocated now.
    uint64_t free;
    // Those that someone holds.
    uint64_t allocated;
    // Those that are free again after the next rotation.
    uint64_t recently_freed;
    // Those that are free again one rotation later.
    uint64_t overflow;
    // Those that only a claim can take, and that are neither allocated nor waiting.
    uint64_t reserved;
    // The most adjacent handles that are free. 0 from a server of release 0.1.
    uint64_t largest_free_block;
    // Handles allocated over the ledger's life.
    uint64_t allocated_total;
    // Handles freed over the ledger's life.
    uint64_t freed_total;
    // Handles allocated per second, over the last minute.
    double allocation_rate;
    // Handles freed per second, over the last minute.
    double free_rate;
    // The time until no handle is free at these rates, or infinity.
    double seconds_to_exhaustion;
    // How long a freed handle waits at least.
    uint64_t reuse_delay_ms;
    // What the next allocation is stamped with.
    uint64_t generation;
    // How many owners it has.
    uint64_t owners;
    // The allocated handles that have an owner.
    uint64_t owned;
    // The handles with a key, a value, a parent or several references.
    uint64_t bindings;
    // Whether it is paused, after a restore or during an import.
    bool paused;
    // Whether that is because its import is not whole.
    bool importing;
} trove_ledger_stats;

// Why a call failed. Later releases may add fields at the end.
typedef struct trove_ledger_error {
    // What the call returned.
    trove_ledger_status status;
    // Whether the change may have been made although no reply came. If not, nothing changed.
    bool may_have_applied;
    // What was refused and what to do next, as one line of UTF-8.
    const char *message;
    // When a retry may succeed, as when freed handles come back. 0 if that is not known.
    uint64_t retry_after_ms;
    // For a contiguous allocation that found no block: the longest one that is free.
    uint64_t largest_free_block;
} trove_ledger_error;

// A signed handle to give to clients. Its second byte is the id of its key. A file server answers each
// request with the key of the token that it was shown, so that a client sees one token for an object.
typedef struct trove_ledger_token {
    // They fit a file handle of NFS versions 2 to 4.
    uint8_t bytes[32];
} trove_ledger_token;

// The ledger that a token belongs to, and the export that it was issued for.
typedef struct trove_ledger_scope {
    // The ledger's number.
    uint32_t ledger_number;
    // The export's number, or 0 for none.
    uint32_t export_number;
} trove_ledger_scope;

// What a token says.
typedef struct trove_ledger_claims {
    // Compare it with `trove_ledger_token_scope`.
    struct trove_ledger_scope scope;
    // The object's handle.
    uint64_t handle;
    // Compare it with the one that is stored with the object.
    uint64_t generation;
} trove_ledger_claims;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Finds the handle that has the key. If there is none, it allocates and binds one in the same step, so
// callers that race get the same handle. `created` tells which, and may be NULL. The handle is not given
// back if the call is cut short.
trove_ledger_status trove_ledger_get_or_allocate(const struct trove_ledger *ledger,
                                                 const struct trove_ledger_context *context,
                                                 const struct trove_ledger_binding_fields *fields,
                                                 struct trove_ledger_grant *grant,
                                                 bool *created);

// Changes what is attached to a handle. A key or value that is NULL, and a parent of 0, stay as they
// are. An empty key removes the key.
trove_ledger_status trove_ledger_bind(const struct trove_ledger *ledger,
                                      const struct trove_ledger_context *context,
                                      uint64_t handle,
                                      uint64_t generation,
                                      const struct trove_ledger_binding_fields *fields);

// Reads what is attached to a handle, which must be allocated.
trove_ledger_status trove_ledger_get_binding(const struct trove_ledger *ledger,
                                             const struct trove_ledger_context *context,
                                             uint64_t handle,
                                             uint64_t generation,
                                             struct trove_ledger_binding **binding);

// Finds the binding that has this key, or returns `TROVE_LEDGER_KEY_NOT_FOUND`.
trove_ledger_status trove_ledger_look_up(const struct trove_ledger *ledger,
                                         const struct trove_ledger_context *context,
                                         const void *key,
                                         size_t key_size,
                                         struct trove_ledger_binding **binding);

// Lists the bindings of the owner of this name, or with NULL all of them, lowest handle first. The result
// is an array of pointers.
trove_ledger_status trove_ledger_list_bindings(const struct trove_ledger *ledger,
                                               const struct trove_ledger_context *context,
                                               const char *owner,
                                               struct trove_ledger_binding ***bindings,
                                               size_t *count);

// Adds a reference to a handle, which starts with one. `references` gets how many it has, and may be NULL.
trove_ledger_status trove_ledger_acquire(const struct trove_ledger *ledger,
                                         const struct trove_ledger_context *context,
                                         uint64_t handle,
                                         uint64_t generation,
                                         uint64_t *references);

// Drops a reference to a handle, and frees it with the last. `references` gets how many are left, and may
// be NULL.
trove_ledger_status trove_ledger_release(const struct trove_ledger *ledger,
                                         const struct trove_ledger_context *context,
                                         uint64_t handle,
                                         uint64_t generation,
                                         uint64_t *references);

// The library's release, like "0.2.0".
const char *trove_ledger_version(void);

// Options with nothing set.
struct trove_ledger_options *trove_ledger_options_new(void);

// Sets an option, or with a NULL value unsets it. Durations are like "500ms" or "30s", and
// switches are "true" or "false".
//
// These are as on the command line. One that is not set comes from its `TROVE_LEDGER_` variable,
// and then from the `[client]` table of the file that `config` names:
//
//     server, timeout (30 s by default), config, bearer-token, bearer-token-file,
//     tls, tls-ca, tls-client-cert, tls-client-key, tls-server-name
//
// These can only be set here:
//
//     environment       "false" reads no variable
//     wait-for-server   keeps trying to connect until the timeout
//     expected-store    refuses any store but the one with this id
//     busy-poll         how long to poll for a reply when many threads call; "0s" never does
trove_ledger_status trove_ledger_options_set(struct trove_ledger_options *options,
                                             const char *name,
                                             const char *value);

// Destroys options.
void trove_ledger_options_destroy(struct trove_ledger_options *options);

// Connects to `server`, which is "HOST:PORT", or a cluster's members with commas between. If that
// is NULL the options name it, and `options` may be NULL too.
trove_ledger_status trove_ledger_connect(const char *server,
                                         const struct trove_ledger_options *options,
                                         const struct trove_ledger_context *context,
                                         struct trove_ledger_client **client);

// The id of the client's store, which lasts as long as the client. A node that saves it, and sets it
// as `expected-store`, notices a store that was replaced while the node was down.
const char *trove_ledger_client_store_id(const struct trove_ledger_client *client);

// Reads the certificates and the bearer token again, as after a renewal. They come from `options`, or
// with NULL from where they came at first. Calls that are in flight finish with the old ones.
trove_ledger_status trove_ledger_client_reload(const struct trove_ledger_client *client,
                                               const struct trove_ledger_options *options);

// Destroys a client. The connection lasts until all that was made from it is destroyed too. Whichever
// goes last waits up to a second for unused handles to be given back.
void trove_ledger_client_destroy(struct trove_ledger_client *client);

// Makes a context that ends each call `timeout_ms` after it began. With 0, only the client's timeout
// applies. For calls on a `trove_ledger`, this replaces the client's timeout, up to 9 minutes.
// Starting an owner, and all other calls, end at the shorter of the two.
struct trove_ledger_context *trove_ledger_context_new(uint64_t timeout_ms);

// Ends its calls at once, and all later ones, with `TROVE_LEDGER_CANCELLED`. It is not for a signal
// handler.
void trove_ledger_context_cancel(const struct trove_ledger_context *context);

// Destroys a context.
void trove_ledger_context_destroy(struct trove_ledger_context *context);

// Opens the ledger of this name, or with NULL the one named "default". Whether it exists shows at
// the first call.
trove_ledger_status trove_ledger_open(const struct trove_ledger_client *client,
                                      const char *name,
                                      struct trove_ledger **ledger);

// Destroys what `trove_ledger_open` made. The ledger on the server stays as it is.
void trove_ledger_destroy(struct trove_ledger *ledger);

// Makes sure that the ledger exists and covers these ranges, and that it has this reuse delay unless
// that is 0. Only what differs is changed, and only that needs the admin role. Without the role, a
// delay that is longer already is left as it is.
trove_ledger_status trove_ledger_ensure(const struct trove_ledger *ledger,
                                        const struct trove_ledger_context *context,
                                        const struct trove_ledger_extent *ranges,
                                        size_t range_count,
                                        uint64_t reuse_delay_ms);

// Allocates one handle.
trove_ledger_status trove_ledger_allocate_one(const struct trove_ledger *ledger,
                                              const struct trove_ledger_context *context,
                                              struct trove_ledger_grant *grant);

// Allocates handles, all or none. The grants are in the order taken.
trove_ledger_status trove_ledger_allocate(const struct trove_ledger *ledger,
                                          const struct trove_ledger_context *context,
                                          const struct trove_ledger_allocation *allocation,
                                          struct trove_ledger_grant **grants,
                                          size_t *count);

// Allocates exactly these handles, all of which must be free.
trove_ledger_status trove_ledger_claim(const struct trove_ledger *ledger,
                                       const struct trove_ledger_context *context,
                                       const struct trove_ledger_extent *extents,
                                       size_t extent_count,
                                       struct trove_ledger_grant **grants,
                                       size_t *count);

// Frees all of these handles or none. Either every grant has its generation, or every one has 0.
trove_ledger_status trove_ledger_free(const struct trove_ledger *ledger,
                                      const struct trove_ledger_context *context,
                                      const struct trove_ledger_grant *grants,
                                      size_t count);

// Frees those grants that are still held whole, with their generations, and skips the others. So it can
// be repeated at any later time. `freed` gets the number of handles, and may be NULL.
trove_ledger_status trove_ledger_free_if_held(const struct trove_ledger *ledger,
                                              const struct trove_ledger_context *context,
                                              const struct trove_ledger_grant *grants,
                                              size_t count,
                                              uint64_t *freed);

// Gives all of these handles or none to the owner `to`, or with NULL to no owner.
trove_ledger_status trove_ledger_transfer(const struct trove_ledger *ledger,
                                          const struct trove_ledger_context *context,
                                          const struct trove_ledger_grant *grants,
                                          size_t count,
                                          const char *to);

// Finds out where a handle is now.
trove_ledger_status trove_ledger_resolve(const struct trove_ledger *ledger,
                                         const struct trove_ledger_context *context,
                                         uint64_t handle,
                                         struct trove_ledger_resolution **resolution);

// Sends the library's log to `callback`. NULL turns it off, which is the default. The log has what no
// call returns, such as outages. A line that is being logged may still reach the previous callback.
void trove_ledger_set_log(trove_ledger_log_callback callback,
                          void *data);

// Begins a new incarnation of the owner of this name. The server refuses the older ones from now on,
// and what they held waits for `trove_ledger_owner_reconcile`.
//
// `lease_ms` is 0 for no lease, or else at least 1,000. A lease is renewed in the background for as long as
// the owner or a pool of it lives. When it runs out, ALL of the owner's handles are freed.
trove_ledger_status trove_ledger_owner_start(const struct trove_ledger *ledger,
                                             const struct trove_ledger_context *context,
                                             const char *name,
                                             uint64_t lease_ms,
                                             struct trove_ledger_owner **owner);

// The ledger, with every change made as this owner. Open the owner's pools on it. It lasts as long as
// the owner. Do not pass it to `trove_ledger_destroy`.
const struct trove_ledger *trove_ledger_owner_ledger(const struct trove_ledger_owner *owner);

// The number of this incarnation.
uint64_t trove_ledger_owner_incarnation(const struct trove_ledger_owner *owner);

// Frees what the owner held when it was started, but for `in_use`, which may be in any order and of any
// length. Gather that after the start, and never from a scan that failed. Handles that the owner has got
// since its start are never freed. After a failure, repeat it with the same handles.
trove_ledger_status trove_ledger_owner_reconcile(const struct trove_ledger_owner *owner,
                                                 const struct trove_ledger_context *context,
                                                 const struct trove_ledger_grant *in_use,
                                                 size_t count,
                                                 uint64_t flags,
                                                 struct trove_ledger_reconciled **reconciled);

// For objects that are older than the ledger, or that a power cut has brought back: claims those of
// their handles that are free, and takes those that have no owner. `taken` gets them, lowest first.
//
// It passes over those that the owner holds already, and those that wait out the reuse delay: keep them
// out of use, and ask again. If another owner holds one, it returns `TROVE_LEDGER_NOT_OWNER` and
// changes nothing. After any other failure, repeat it.
trove_ledger_status trove_ledger_owner_take_over(const struct trove_ledger_owner *owner,
                                                 const struct trove_ledger_context *context,
                                                 const struct trove_ledger_extent *extents,
                                                 size_t extent_count,
                                                 struct trove_ledger_extent **taken,
                                                 size_t *count);

// Lists the owner's handles, lowest first, with the stock of its pools.
trove_ledger_status trove_ledger_owner_grants(const struct trove_ledger_owner *owner,
                                              const struct trove_ledger_context *context,
                                              struct trove_ledger_grant **grants,
                                              size_t *count);

// The owner's standing. It makes no call.
trove_ledger_standing trove_ledger_owner_standing(const struct trove_ledger_owner *owner);

// Waits until the standing is not good, and returns why. With a lease, that is no later than the server
// frees the handles, even if it cannot be reached. Only `context` ends the wait otherwise.
trove_ledger_status trove_ledger_owner_wait_until_lost(const struct trove_ledger_owner *owner,
                                                       const struct trove_ledger_context *context);

// Renews the lease now. With no lease, it checks that this is still the running incarnation, and shows
// operators that the node is alive.
trove_ledger_status trove_ledger_owner_renew(const struct trove_ledger_owner *owner,
                                             const struct trove_ledger_context *context);

// Frees all of the owner's handles, which ends the incarnation. `freed` gets their number, and may be
// NULL.
trove_ledger_status trove_ledger_owner_release_all(const struct trove_ledger_owner *owner,
                                                   const struct trove_ledger_context *context,
                                                   uint64_t *freed);

// Destroys what `trove_ledger_owner_start` made. The owner keeps its handles, until any lease runs out.
void trove_ledger_owner_destroy(struct trove_ledger_owner *owner);

// Opens a pool, which takes its first block when it is first asked. `options` may be NULL.
trove_ledger_status trove_ledger_pool_open(const struct trove_ledger *ledger,
                                           const struct trove_ledger_pool_options *options,
                                           struct trove_ledger_pool **pool);

// Takes one handle. It waits, and looks at `context`, only when the stock is empty.
trove_ledger_status trove_ledger_pool_take(const struct trove_ledger_pool *pool,
                                           const struct trove_ledger_context *context,
                                           struct trove_ledger_grant *grant);

// Takes one handle, or returns `TROVE_LEDGER_POOL_EMPTY`. It never waits, and starts a refill if one is
// needed.
trove_ledger_status trove_ledger_pool_try_take(const struct trove_ledger_pool *pool,
                                               struct trove_ledger_grant *grant);

// Waits until `count` handles are in stock. They are for whoever takes them first.
trove_ledger_status trove_ledger_pool_reserve(const struct trove_ledger_pool *pool,
                                              const struct trove_ledger_context *context,
                                              uint64_t count);

// Returns handles to the stock. They must be from this pool, and nothing may have stored or shown
// them, since they skip the reuse delay.
trove_ledger_status trove_ledger_pool_put_back(const struct trove_ledger_pool *pool,
                                               const struct trove_ledger_grant *grants,
                                               size_t count);

// How many handles are in stock. 0 in a forked child.
uint64_t trove_ledger_pool_in_stock(const struct trove_ledger_pool *pool);

// Frees the stock, after which the pool gives nothing. If this fails, it may be repeated.
trove_ledger_status trove_ledger_pool_close(const struct trove_ledger_pool *pool,
                                            const struct trove_ledger_context *context);

// Destroys a pool. Any stock is freed in the background; close it first to know that it was.
void trove_ledger_pool_destroy(struct trove_ledger_pool *pool);

// Reads the ledger's statistics.
trove_ledger_status trove_ledger_get_stats(const struct trove_ledger *ledger,
                                           const struct trove_ledger_context *context,
                                           struct trove_ledger_stats **stats);

// The last failure of this thread. It is never NULL, and lasts until the thread's next failure.
const struct trove_ledger_error *trove_ledger_last_error(void);

// Has the server sign an allocated handle. `export_name` may be NULL, and a `key_id` of 0 is the newest.
trove_ledger_status trove_ledger_issue_token(const struct trove_ledger *ledger,
                                             const struct trove_ledger_context *context,
                                             uint64_t handle,
                                             uint64_t generation,
                                             const char *export_name,
                                             uint8_t key_id,
                                             struct trove_ledger_token *token);

// Asks the server whether untrusted bytes are a token that may be used. If not, it returns
// `TROVE_LEDGER_TOKEN_FORGED`, `_STALE` or `_DENIED`. `presenter` is the IP address that they came from, or
// NULL. A token of another ledger is denied.
trove_ledger_status trove_ledger_verify_token(const struct trove_ledger *ledger,
                                              const struct trove_ledger_context *context,
                                              const void *bytes,
                                              size_t size,
                                              const char *presenter,
                                              uint64_t flags,
                                              struct trove_ledger_grant *grant);

// The scope of the tokens of this ledger and export, which never changes. `export_name` may be NULL.
trove_ledger_status trove_ledger_token_scope(const struct trove_ledger *ledger,
                                             const struct trove_ledger_context *context,
                                             const char *export_name,
                                             struct trove_ledger_scope *scope);

// Gets the store's keys from the server.
trove_ledger_status trove_ledger_keyring_fetch(const struct trove_ledger_client *client,
                                               const struct trove_ledger_context *context,
                                               struct trove_ledger_keyring **keyring);

// Reads the keys from the file that `trove-ledger key save` writes.
trove_ledger_status trove_ledger_keyring_load(const char *path,
                                              struct trove_ledger_keyring **keyring);

// Checks that untrusted bytes are a token which one of these keys signed. If not, it returns
// `TROVE_LEDGER_TOKEN_FORGED`, or `TROVE_LEDGER_SIGNING_KEY_NOT_FOUND` for a key that is retired, made
// up, or newer than the keyring. A stale token passes: compare `claims` with the object.
trove_ledger_status trove_ledger_keyring_verify(const struct trove_ledger_keyring *keyring,
                                                const void *bytes,
                                                size_t size,
                                                struct trove_ledger_claims *claims);

// Makes the token that the server would issue for these claims. A `key_id` of 0 is the newest.
trove_ledger_status trove_ledger_keyring_sign(const struct trove_ledger_keyring *keyring,
                                              const struct trove_ledger_claims *claims,
                                              uint8_t key_id,
                                              struct trove_ledger_token *token);

// Destroys a keyring.
void trove_ledger_keyring_destroy(struct trove_ledger_keyring *keyring);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* TROVE_LEDGER_H */

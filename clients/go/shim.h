// What cgo cannot do, or not cheaply: it may not pass C a struct that points to Go's memory, and a
// result that C writes through a pointer has to be on Go's heap.

#include <stdlib.h>
#include <trove_ledger.h>

// A grant whose `first` is 0 means none.
static inline trove_ledger_grant shim_try_take(const trove_ledger_pool *pool) {
    trove_ledger_grant grant;
    trove_ledger_pool_try_take(pool, &grant);
    return grant;
}

static inline trove_ledger_status shim_allocate(const trove_ledger *ledger,
                                                const trove_ledger_context *context,
                                                trove_ledger_allocation allocation,
                                                const trove_ledger_extent *within,
                                                trove_ledger_grant **grants, size_t *count) {
    allocation.size = sizeof allocation;
    allocation.within = within;
    return trove_ledger_allocate(ledger, context, &allocation, grants, count);
}

static inline trove_ledger_status shim_pool_open(const trove_ledger *ledger,
                                                 trove_ledger_pool_options options,
                                                 const trove_ledger_extent *within,
                                                 trove_ledger_pool **pool) {
    options.size = sizeof options;
    options.within = within;
    return trove_ledger_pool_open(ledger, &options, pool);
}

// A pool frees its stock in the background when it is destroyed.
static inline void shim_give_back(const trove_ledger *ledger, const trove_ledger_grant *grants,
                                  size_t count) {
    trove_ledger_pool *pool;
    trove_ledger_pool_open(ledger, NULL, &pool);
    trove_ledger_pool_put_back(pool, grants, count);
    trove_ledger_pool_destroy(pool);
}

void shim_log(void *data, trove_ledger_log_level level, char *message);

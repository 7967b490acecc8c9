#include "file_system.h"

#include <inttypes.h>
#include <stdlib.h>

#include "report.h"

enum { MAX_QUEUED_FREES = 1 << 20 };

// With the lock held.
static void queue_free(struct file_system *fs, uint64_t handle) {
    bool is_queued = fs->freed.count < MAX_QUEUED_FREES && handle_set_add(&fs->freed, handle);
    if (!is_queued && !fs->has_dropped_frees) {
        report(fs->id, "too many frees are waiting; the next start will make the others");
    }
    fs->has_dropped_frees = !is_queued;
}

// For a handle that the owner has just got, with the lock held. Returns whether it was unclaimed.
// If its object has gone meanwhile, only now can it begin a whole delay.
static bool settle(struct file_system *fs, uint64_t handle) {
    bool was_unclaimed = handle_set_remove(&fs->unclaimed, handle);
    if (was_unclaimed && !handle_set_has(&fs->objects, handle)) {
        queue_free(fs, handle);
    }
    return was_unclaimed;
}

static trove_ledger_status take_from_stock(struct file_system *fs, struct stock *stock,
                                           trove_ledger_grant *grant) {
    trove_ledger_status status = fs->is_starved
                                     ? trove_ledger_pool_try_take(stock->pool, grant)
                                     : trove_ledger_pool_take(stock->pool, fs->briefly, grant);
    if (status != TROVE_LEDGER_POOL_EMPTY && atomic_exchange(&stock->status, status) != status) {
        if (status == TROVE_LEDGER_OK) {
            report(fs->id, "creates get handles again");
        } else {
            report_failure(fs->id, "creates fail for lack of a handle");
        }
    }
    return status;
}

// OrangeFS's own clients ask only for whole ranges, so a part of one has no pool.
static trove_ledger_status take_from_ledger(struct file_system *fs, trove_ledger_extent within,
                                            trove_ledger_grant *grant) {
    trove_ledger_allocation one = {
        .size = sizeof one, .count = 1, .within = &within, .within_count = 1};
    trove_ledger_grant *grants;
    size_t count;
    if (fs->is_starved) {
        return TROVE_LEDGER_POOL_EMPTY;
    }
    trove_ledger_status status = trove_ledger_allocate(trove_ledger_owner_ledger(fs->owner),
                                                       fs->briefly, &one, &grants, &count);
    if (status == TROVE_LEDGER_OK) {
        *grant = grants[0];
        free(grants);
    }
    return status;
}

static uint64_t allocate_in(struct file_system *fs, size_t index, trove_ledger_extent within) {
    trove_ledger_extent range = fs->ranges.items[index];
    bool is_whole = within.first == range.first && within.last == range.last;
    for (;;) {
        trove_ledger_grant grant;
        trove_ledger_status status = is_whole ? take_from_stock(fs, &fs->stocks[index], &grant)
                                              : take_from_ledger(fs, within, &grant);
        if (status == TROVE_LEDGER_TIMEOUT || status == TROVE_LEDGER_UNAVAILABLE) {
            fs->is_starved = true;
        }
        if (status != TROVE_LEDGER_OK) {
            return 0;
        }
        uint64_t handle = grant.first;
        pthread_mutex_lock(&fs->lock);
        // An object with one of these two handles can cut short the scans of OrangeFS's tools.
        bool is_usable = !settle(fs, handle) && !handle_set_has(&fs->objects, handle) &&
                         handle != ORANGEFS_SCAN_START && handle != ORANGEFS_SCAN_END;
        bool is_noted = is_usable && handle_set_add(&fs->objects, handle);
        pthread_mutex_unlock(&fs->lock);
        if (is_usable) {
            return is_noted ? handle : 0;
        }
    }
}

uint64_t file_system_allocate(struct file_system *fs, struct orangefs_extent wanted) {
    uint64_t handle = 0;
    fs->keeps_stock = true;
    for (size_t i = 0; !handle && i < fs->ranges.count; i++) {
        trove_ledger_extent within = fs->ranges.items[i];
        within.first = within.first > wanted.first ? within.first : wanted.first;
        within.last = within.last < wanted.last ? within.last : wanted.last;
        if (within.first <= within.last) {
            handle = allocate_in(fs, i, within);
        }
    }
    return handle;
}

int file_system_set_used(struct file_system *fs, uint64_t handle) {
    if (!extents_contain(fs->ranges, handle)) {
        report(fs->id, "handle %" PRIu64 " is outside this server's ranges", handle);
        return -ORANGEFS_EINVAL;
    }
    int result = 0;
    pthread_mutex_lock(&fs->lock);
    if (handle_set_has(&fs->objects, handle)) {
        result = handle_set_add(&fs->spared, handle) ? -ORANGEFS_EEXIST : -ORANGEFS_EIO;
    } else if (!handle_set_add(&fs->unclaimed, handle) || !handle_set_add(&fs->objects, handle)) {
        result = -ORANGEFS_EIO;
    }
    pthread_mutex_unlock(&fs->lock);
    // While a file system is being made, no request waits behind this. OrangeFS makes the object
    // whatever this returns, so a failure is left to the keeper.
    if (result == 0 && (fs->keeps_stock || file_system_take_over(fs, NULL) != TROVE_LEDGER_OK)) {
        fs->is_claim_due = true;
    }
    return result;
}

// OrangeFS also frees the handle of an object that it was told to remove and did not find.
void file_system_free(struct file_system *fs, uint64_t handle) {
    pthread_mutex_lock(&fs->lock);
    if (!handle_set_remove(&fs->spared, handle) && handle_set_remove(&fs->objects, handle)) {
        if (handle_set_has(&fs->unclaimed, handle)) {
            fs->is_claim_due = true;
        } else {
            queue_free(fs, handle);
        }
    }
    pthread_mutex_unlock(&fs->lock);
}

void file_system_queue_again(struct file_system *fs, struct extents list) {
    pthread_mutex_lock(&fs->lock);
    FOR_EACH_HANDLE (handle, list) {
        queue_free(fs, handle);
    }
    pthread_mutex_unlock(&fs->lock);
}

// pvfs2-fsck aborts unless this is exactly the handles that no object has.
uint64_t file_system_free_count(struct file_system *fs) {
    uint64_t total = 0;
    for (size_t i = 0; i < fs->ranges.count; i++) {
        total += fs->ranges.items[i].last - fs->ranges.items[i].first + 1;
    }
    pthread_mutex_lock(&fs->lock);
    uint64_t free_count = total - fs->objects.count;
    pthread_mutex_unlock(&fs->lock);
    return free_count;
}

trove_ledger_status file_system_take_over(struct file_system *fs,
                                          const trove_ledger_context *context) {
    pthread_mutex_lock(&fs->lock);
    struct extents wanted = handle_set_extents(&fs->unclaimed), taken = {0};
    pthread_mutex_unlock(&fs->lock);
    trove_ledger_status status = TROVE_LEDGER_OK;
    if (wanted.count) {
        status = trove_ledger_owner_take_over(fs->owner, context, wanted.items, wanted.count,
                                              &taken.items, &taken.count);
    }
    pthread_mutex_lock(&fs->lock);
    FOR_EACH_HANDLE (handle, taken) {
        settle(fs, handle);
    }
    if (fs->unclaimed.count == 0) {
        handle_set_clear(&fs->unclaimed);
    }
    pthread_mutex_unlock(&fs->lock);
    free(wanted.items);
    free(taken.items);
    return status;
}

// Finding a file system's ledger, and bringing it into line with the disk.

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "file_system.h"
#include "report.h"
#include "scan.h"

enum {
    // The next block is fetched when half of one is left. Half of this many outlast a failover.
    MAX_BLOCK = 65536,
    // Unused stock waits out the reuse delay after each stop, so it is a small part of its range.
    BLOCKS_PER_RANGE = 16,
    BRIEF_WAIT_MS = 250,
};

static bool failed(const struct file_system *fs, trove_ledger_status status, const char *what) {
    if (status != TROVE_LEDGER_OK) {
        report_failure(fs->id, what);
    }
    return status != TROVE_LEDGER_OK;
}

static bool lacks_memory(const struct file_system *fs, bool is_allocated) {
    if (!is_allocated) {
        report_no_memory(fs->id);
    }
    return !is_allocated;
}

static const char *variable(const char *name) {
    const char *value = getenv(name);
    return value && *value ? value : NULL;
}

// The ranges of a file system's servers do not overlap, so the lowest handle tells them apart.
static void choose_name(const struct file_system *fs, const char *stem, char name[MAX_NAME_BYTES]) {
    snprintf(name, MAX_NAME_BYTES, "%s_%" PRId32, stem, fs->id);
    const char *given = variable(name) ? variable(name) : variable(stem);
    if (given) {
        snprintf(name, MAX_NAME_BYTES, "%s", given);
    } else {
        snprintf(name, MAX_NAME_BYTES, "orangefs-%" PRId32 "-%" PRIu64, fs->id,
                 fs->ranges.items[0].first);
    }
}

void file_system_choose_names(struct file_system *fs) {
    choose_name(fs, "TROVE_LEDGER_NAME", fs->ledger_name);
    choose_name(fs, "TROVE_LEDGER_OWNER", fs->owner_name);
}

static bool open_ledger(struct file_system *fs) {
    trove_ledger_options *options = trove_ledger_options_new();
    trove_ledger_stats *stats = NULL;
    trove_ledger_options_set(options, "wait-for-server", "true");
    bool is_open =
        !failed(fs, trove_ledger_connect(NULL, options, NULL, &fs->client), "cannot connect") &&
        !failed(fs, trove_ledger_open(fs->client, fs->ledger_name, &fs->ledger), "cannot open") &&
        !failed(fs,
                trove_ledger_ensure(fs->ledger, NULL, fs->ranges.items, fs->ranges.count,
                                    fs->reuse_delay_ms),
                "cannot give its ledger this server's ranges and reuse delay") &&
        !failed(fs, trove_ledger_get_stats(fs->ledger, NULL, &stats), "cannot read its ledger");
    if (is_open && stats->importing) {
        report(fs->id, "the import of ledger \"%s\" is not whole; repeat it", fs->ledger_name);
        is_open = false;
    }
    if (is_open && stats->allocated_total == 0 && fs->objects.count > 0) {
        report(fs->id,
               "ledger \"%s\" is new and the file system is not, so a handle that was freed just "
               "before this start may be reused early; if it has a ledger already, set "
               "TROVE_LEDGER_NAME",
               fs->ledger_name);
    }
    free(stats);
    trove_ledger_options_destroy(options);
    return is_open;
}

// What the owner holds. After a failure, which it reports, `items` is NULL.
static struct extents list_held(const struct file_system *fs) {
    trove_ledger_grant *grants;
    struct extents held = {0};
    if (failed(fs, trove_ledger_owner_grants(fs->owner, NULL, &grants, &held.count),
               "cannot list its handles")) {
        return held;
    }
    held.items = calloc(held.count + 1, sizeof *held.items);
    held.count = lacks_memory(fs, held.items) ? 0 : held.count;
    for (size_t i = 0; i < held.count; i++) {
        held.items[i] = (trove_ledger_extent){grants[i].first, grants[i].last};
    }
    free(grants);
    return held;
}

// Returns NULL after a report.
static trove_ledger_reconciled *free_unused(const struct file_system *fs, struct extents on_disk) {
    struct extents held = list_held(fs);
    if (!held.items) {
        return NULL;
    }
    // Another server may have been given the same names, and this disk says nothing of its objects.
    struct extents outside = extents_without(held, fs->ranges);
    free(held.items);
    if (outside.count) {
        report(fs->id,
               "owner \"%s\" also holds handles outside this server's ranges, from %" PRIu64
               "; they are kept, but no two servers may be the same owner",
               fs->owner_name, outside.items[0].first);
    }
    trove_ledger_grant *in_use = extents_as_grants(on_disk, outside);
    trove_ledger_reconciled *reconciled = NULL;
    if (!lacks_memory(fs, outside.items) && !lacks_memory(fs, in_use)) {
        failed(fs,
               trove_ledger_owner_reconcile(fs->owner, NULL, in_use, on_disk.count + outside.count,
                                            0, &reconciled),
               "cannot reconcile");
    }
    free(in_use);
    free(outside.items);
    return reconciled;
}

static bool claim_missing(struct file_system *fs, struct extents on_disk) {
    struct extents held = list_held(fs);
    if (!held.items) {
        return false;
    }
    struct extents missing = extents_without(on_disk, held);
    bool is_noted = missing.items;
    FOR_EACH_HANDLE (handle, missing) {
        is_noted &= handle_set_add(&fs->unclaimed, handle);
    }
    free(missing.items);
    free(held.items);
    return !lacks_memory(fs, is_noted) &&
           !failed(fs, file_system_take_over(fs, NULL), "cannot claim the handles of its objects");
}

static bool reconcile(struct file_system *fs) {
    struct extents on_disk = handle_set_extents(&fs->objects);
    trove_ledger_reconciled *done =
        lacks_memory(fs, on_disk.items) ? NULL : free_unused(fs, on_disk);
    bool is_in_line = done && (done->missing == 0 || claim_missing(fs, on_disk));
    if (is_in_line) {
        report(fs->id,
               "started on ledger \"%s\" as owner \"%s\" with %" PRIu64 " objects; freed %" PRIu64
               " handles, claimed %" PRIu64 ", and will claim %" PRIu64 " after their reuse delay",
               fs->ledger_name, fs->owner_name, fs->objects.count, done->freed,
               done->missing - fs->unclaimed.count, fs->unclaimed.count);
    }
    free(done);
    free(on_disk.items);
    return is_in_line;
}

static bool open_pools(struct file_system *fs) {
    fs->stocks = calloc(fs->ranges.count, sizeof *fs->stocks);
    if (lacks_memory(fs, fs->stocks)) {
        return false;
    }
    for (size_t i = 0; i < fs->ranges.count; i++) {
        const trove_ledger_extent *range = &fs->ranges.items[i];
        uint64_t block = (range->last - range->first) / BLOCKS_PER_RANGE + 1;
        trove_ledger_pool_options options = {
            .size = sizeof options, .within = range, .within_count = 1};
        fs->stocks[i].block = block < MAX_BLOCK ? block : MAX_BLOCK;
        options.min_block = options.max_block = fs->stocks[i].block;
        trove_ledger_pool **pool = &fs->stocks[i].pool;
        if (failed(fs, trove_ledger_pool_open(trove_ledger_owner_ledger(fs->owner), &options, pool),
                   "cannot open a pool")) {
            return false;
        }
        // A range with nothing free stops only creates, and the pool logs why.
        if (fs->keeps_stock) {
            trove_ledger_pool_reserve(*pool, NULL, 1);
        }
    }
    return true;
}

bool file_system_start(struct file_system *fs, int64_t context) {
    report_library_log();
    fs->briefly = trove_ledger_context_new(BRIEF_WAIT_MS);
    // Nothing is created or removed until this returns, so the scan may come before the owner.
    bool is_started =
        scan_objects(fs->id, context, fs->ranges, &fs->objects) && open_ledger(fs) &&
        !failed(fs, trove_ledger_owner_start(fs->ledger, NULL, fs->owner_name, 0, &fs->owner),
                "cannot start its owner") &&
        reconcile(fs) && open_pools(fs);
#ifdef __GLIBC__
    // The lists were several times as large as what is kept.
    malloc_trim(0);
#endif
    return is_started;
}

void file_system_close(struct file_system *fs) {
    for (size_t i = 0; fs->stocks && i < fs->ranges.count; i++) {
        trove_ledger_pool_destroy(fs->stocks[i].pool);
    }
    trove_ledger_owner_destroy(fs->owner);
    trove_ledger_destroy(fs->ledger);
    trove_ledger_client_destroy(fs->client);
    trove_ledger_context_destroy(fs->briefly);
    handle_set_clear(&fs->objects);
    handle_set_clear(&fs->unclaimed);
    handle_set_clear(&fs->spared);
    handle_set_clear(&fs->freed);
    free(fs->stocks);
    free(fs->ranges.items);
}

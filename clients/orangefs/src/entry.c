// The nine functions that an OrangeFS server calls, and its table of file systems.

#define _POSIX_C_SOURCE 200809L
#include <stdlib.h>
#include <string.h>

#include "keeper.h"
#include "report.h"

enum { MAX_FILE_SYSTEMS = 256, USUAL_DELAY_MS = 360 * 1000, MAX_DELAY_SECONDS = 3650 * 86400 };

static struct entry {
    int32_t id;
    // 0 until OrangeFS gives one, which it never does while making a file system.
    uint64_t reuse_delay_ms;
    // NULL until it has been started.
    struct file_system *fs;
    struct keeper *keeper;
} entries[MAX_FILE_SYSTEMS];
static size_t entry_count;
// Taken for writing only as the server starts and stops.
static pthread_rwlock_t table_lock = PTHREAD_RWLOCK_INITIALIZER;

static struct entry *find(int32_t id) {
    for (size_t i = 0; i < entry_count; i++) {
        if (entries[i].id == id) {
            return &entries[i];
        }
    }
    return NULL;
}

static struct entry *find_or_add(int32_t id) {
    struct entry *entry = find(id);
    if (entry) {
        return entry;
    }
    if (entry_count == MAX_FILE_SYSTEMS) {
        report(id, "a server can have only %d file systems", MAX_FILE_SYSTEMS);
        return NULL;
    }
    entries[entry_count] = (struct entry){.id = id};
    return &entries[entry_count++];
}

// Locks the table, and returns the file system if it has been started. Call `leave` either way.
static struct file_system *enter(int32_t id) {
    pthread_rwlock_rdlock(&table_lock);
    struct entry *entry = find(id);
    return entry ? entry->fs : NULL;
}

static void leave(void) { pthread_rwlock_unlock(&table_lock); }

static void stop(struct entry *entry) {
    if (entry->keeper) {
        keeper_stop(entry->keeper);
    }
    if (entry->fs) {
        file_system_close(entry->fs);
        pthread_mutex_destroy(&entry->fs->lock);
        free(entry->fs);
    }
    entry->keeper = NULL;
    entry->fs = NULL;
}

// Two file systems cannot share a ledger, since their ranges usually overlap.
static bool shares_ledger(const struct file_system *fs) {
    for (size_t i = 0; i < entry_count; i++) {
        const struct file_system *other = entries[i].fs;
        if (other && other != fs && strcmp(other->ledger_name, fs->ledger_name) == 0) {
            report(fs->id, "ledger \"%s\" is file system %d's; set TROVE_LEDGER_NAME_%d to another",
                   fs->ledger_name, other->id, fs->id);
            return true;
        }
    }
    return false;
}

static int start(struct entry *entry, int64_t context, const char *ranges) {
    struct file_system *fs = entry->fs = calloc(1, sizeof *fs);
    if (!fs) {
        report_no_memory(entry->id);
        return -ORANGEFS_EIO;
    }
    pthread_mutex_init(&fs->lock, NULL);
    fs->id = entry->id;
    fs->reuse_delay_ms = entry->reuse_delay_ms;
    fs->keeps_stock = entry->reuse_delay_ms != 0;
    const char *fault = extents_parse(ranges, &fs->ranges);
    if (fault) {
        report(fs->id, "cannot use the ranges \"%.200s\": %s", ranges, fault);
        return -ORANGEFS_EINVAL;
    }
    file_system_choose_names(fs);
    if (!shares_ledger(fs) && file_system_start(fs, context)) {
        entry->keeper = keeper_start(fs);
    }
    return entry->keeper ? 0 : -ORANGEFS_EIO;
}

// Offline tools call this too, so nothing is done until there are ranges.
int trove_handle_mgmt_initialize(void) { return 0; }

int trove_set_handle_timeout(int32_t id, int64_t context, struct timeval *timeout) {
    (void)context;
    if (!timeout || timeout->tv_sec < 0 || timeout->tv_sec > MAX_DELAY_SECONDS) {
        report(id, "HandleRecycleTimeoutSecs must be from 0 to %d", MAX_DELAY_SECONDS);
        return -ORANGEFS_EINVAL;
    }
    pthread_rwlock_wrlock(&table_lock);
    struct entry *entry = find_or_add(id);
    int result = entry ? 0 : -ORANGEFS_EINVAL;
    if (entry) {
        entry->reuse_delay_ms = timeout->tv_sec ? timeout->tv_sec * UINT64_C(1000) : USUAL_DELAY_MS;
    }
    if (entry && entry->fs &&
        trove_ledger_ensure(entry->fs->ledger, NULL, NULL, 0, entry->reuse_delay_ms)) {
        report_failure(id, "cannot set its reuse delay");
        result = -ORANGEFS_EIO;
    }
    leave();
    return result;
}

int trove_set_handle_ranges(int32_t id, int64_t context, char *ranges) {
    pthread_rwlock_wrlock(&table_lock);
    struct entry *entry = find_or_add(id);
    int result = -ORANGEFS_EINVAL;
    if (entry && ranges) {
        stop(entry);
        result = start(entry, context, ranges);
        if (result < 0) {
            stop(entry);
        }
    }
    leave();
    return result;
}

uint64_t trove_handle_alloc_from_range(int32_t id, struct orangefs_extents *wanted) {
    struct file_system *fs = enter(id);
    uint64_t handle = 0;
    for (uint32_t i = 0; fs && wanted && !handle && i < wanted->count; i++) {
        handle = file_system_allocate(fs, wanted->extents[i]);
    }
    leave();
    return handle;
}

uint64_t trove_handle_alloc(int32_t id) {
    struct orangefs_extent all = {1, UINT64_MAX};
    return trove_handle_alloc_from_range(id, &(struct orangefs_extents){1, &all});
}

int trove_handle_set_used(int32_t id, uint64_t handle) {
    struct file_system *fs = enter(id);
    int result = fs ? file_system_set_used(fs, handle) : -ORANGEFS_ENOENT;
    leave();
    return result;
}

int trove_handle_free(int32_t id, uint64_t handle) {
    struct file_system *fs = enter(id);
    if (fs) {
        file_system_free(fs, handle);
    }
    leave();
    return fs ? 0 : -ORANGEFS_ENOENT;
}

int trove_handle_get_statistics(int32_t id, uint64_t *free_count) {
    struct file_system *fs = enter(id);
    if (fs) {
        *free_count = file_system_free_count(fs);
    }
    leave();
    return fs ? 0 : -ORANGEFS_ENOENT;
}

int trove_handle_mgmt_finalize(void) {
    pthread_rwlock_wrlock(&table_lock);
    while (entry_count) {
        stop(&entries[--entry_count]);
    }
    leave();
    return 0;
}

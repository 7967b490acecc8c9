#define _POSIX_C_SOURCE 200809L
#include "keeper.h"

#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>

#include "report.h"

enum {
    TURN_MS = 250,
    TURNS_PER_RENEWAL = 20,
    // Claiming reads the ledger's lists, so its pauses grow to this.
    MAX_TURNS_PER_CLAIM = 128,
    STOP_LIMIT_MS = 2000,
    // The longest that the client can retry a free without making it twice.
    PATIENCE_MS = 9 * 60 * 1000,
    MAX_EXTENTS_PER_FREE = 4096,
};

struct keeper {
    struct file_system *fs;
    trove_ledger_context *context;
    pthread_t thread;
    // With the file system's lock.
    pthread_cond_t changed;
    bool is_stopping, has_stopped;
    // How each job last ended, so that a failure is reported once.
    trove_ledger_status freeing, claiming, renewing, reloading;
    uint64_t next_reload;
};

// Reports a failure, unless the job failed in the same way last time.
static void note(struct keeper *keeper, trove_ledger_status *last, trove_ledger_status status,
                 const char *failure) {
    if (status != TROVE_LEDGER_OK && status != *last) {
        report_failure(keeper->fs->id, failure);
    }
    *last = status;
}

// Waits until the flag is set, for no longer than this. Returns the flag.
static bool await(struct keeper *keeper, const bool *flag, long milliseconds) {
    struct timespec until;
    clock_gettime(CLOCK_MONOTONIC, &until);
    long nanoseconds = until.tv_nsec + milliseconds % 1000 * 1000000;
    until.tv_sec += milliseconds / 1000 + nanoseconds / 1000000000;
    until.tv_nsec = nanoseconds % 1000000000;
    pthread_mutex_lock(&keeper->fs->lock);
    while (!*flag && pthread_cond_timedwait(&keeper->changed, &keeper->fs->lock, &until) == 0) {
    }
    bool is_set = *flag;
    pthread_mutex_unlock(&keeper->fs->lock);
    return is_set;
}

static void announce(struct keeper *keeper, bool *flag) {
    pthread_mutex_lock(&keeper->fs->lock);
    *flag = true;
    pthread_cond_broadcast(&keeper->changed);
    pthread_mutex_unlock(&keeper->fs->lock);
}

static void send_frees(struct keeper *keeper, struct extents list);

// Returns false if the list is one handle.
static bool send_halves(struct keeper *keeper, struct extents list) {
    trove_ledger_extent whole = list.items[0];
    uint64_t middle = whole.first + (whole.last - whole.first) / 2;
    trove_ledger_extent halves[] = {{whole.first, middle}, {middle + 1, whole.last}};
    if (list.count == 1 && whole.first < whole.last) {
        list = (struct extents){halves, 2};
    }
    size_t half = list.count / 2;
    if (half) {
        send_frees(keeper, (struct extents){list.items, half});
        send_frees(keeper, (struct extents){list.items + half, list.count - half});
    }
    return half;
}

static void send_frees(struct keeper *keeper, struct extents list) {
    struct file_system *fs = keeper->fs;
    if (list.count > MAX_EXTENTS_PER_FREE) {
        send_halves(keeper, list);
        return;
    }
    trove_ledger_grant *grants = extents_as_grants(list, (struct extents){0});
    trove_ledger_status status = trove_ledger_free(trove_ledger_owner_ledger(fs->owner),
                                                   keeper->context, grants, list.count);
    free(grants);
    // An operator has freed or moved one of them.
    if (status == TROVE_LEDGER_NOT_ALLOCATED || status == TROVE_LEDGER_NOT_OWNER) {
        if (!send_halves(keeper, list)) {
            note(keeper, &keeper->freeing, status, "a removed object's handle was not its own");
        }
        return;
    }
    // One that may have been made is never sent again, since its handles may have new objects by
    // then. The next start frees whatever is left.
    bool is_unmade = status != TROVE_LEDGER_OK && !trove_ledger_last_error()->may_have_applied;
    note(keeper, &keeper->freeing, status,
         is_unmade ? "frees are held up" : "some frees are left to the next start");
    if (is_unmade) {
        file_system_queue_again(fs, list);
    }
}

static void send_queued_frees(struct keeper *keeper) {
    struct file_system *fs = keeper->fs;
    pthread_mutex_lock(&fs->lock);
    struct handle_set freed = fs->freed;
    fs->freed = (struct handle_set){0};
    pthread_mutex_unlock(&fs->lock);
    struct extents list = handle_set_extents(&freed);
    handle_set_clear(&freed);
    if (list.count) {
        send_frees(keeper, list);
    }
    free(list.items);
}

static void claim(struct keeper *keeper) {
    note(keeper, &keeper->claiming, file_system_take_over(keeper->fs, keeper->context),
         "cannot claim the handles of some objects");
}

static void renew(struct keeper *keeper, uint64_t turn) {
    struct file_system *fs = keeper->fs;
    trove_ledger_status status = trove_ledger_owner_renew(fs->owner, keeper->context);
    note(keeper, &keeper->renewing, status, "cannot reach its ledger");
    if (status == TROVE_LEDGER_OK && atomic_exchange(&fs->is_starved, false)) {
        report(fs->id, "its ledger answers again");
    }
    // The token or the certificate may have been replaced.
    if (status != TROVE_LEDGER_OK && turn >= keeper->next_reload) {
        keeper->next_reload = turn + TURNS_PER_RENEWAL;
        note(keeper, &keeper->reloading, trove_ledger_client_reload(fs->client, NULL),
             "cannot read its credentials again");
    }
}

static void restock(struct keeper *keeper) {
    struct file_system *fs = keeper->fs;
    for (size_t i = 0; fs->keeps_stock && i < fs->ranges.count; i++) {
        // The pool logs a failure.
        trove_ledger_pool_reserve(fs->stocks[i].pool, keeper->context,
                                  (fs->stocks[i].block + 1) / 2);
    }
}

static void *run(void *argument) {
    struct keeper *keeper = argument;
    struct file_system *fs = keeper->fs;
    for (uint64_t turn = 1; !await(keeper, &keeper->is_stopping, TURN_MS); turn++) {
        if (trove_ledger_owner_standing(fs->owner) == TROVE_LEDGER_STANDING_LOST) {
            report(fs->id,
                   "owner \"%s\" was started elsewhere, or its ledger was restored or replaced; "
                   "creates fail until this server is restarted",
                   fs->owner_name);
            announce(keeper, &keeper->has_stopped);
            return NULL;
        }
        if (fs->is_starved || turn % TURNS_PER_RENEWAL == 0) {
            renew(keeper, turn);
        }
        restock(keeper);
        // Besides when it is due, at turns 1, 2, 4 and so on, and then at a fixed interval.
        if (atomic_exchange(&fs->is_claim_due, false) || (turn & (turn - 1)) == 0 ||
            turn % MAX_TURNS_PER_CLAIM == 0) {
            claim(keeper);
        }
        send_queued_frees(keeper);
    }
    claim(keeper);
    send_queued_frees(keeper);
    for (size_t i = 0; i < fs->ranges.count; i++) {
        trove_ledger_pool_close(fs->stocks[i].pool, keeper->context);
    }
    announce(keeper, &keeper->has_stopped);
    return NULL;
}

static void destroy(struct keeper *keeper) {
    pthread_cond_destroy(&keeper->changed);
    trove_ledger_context_destroy(keeper->context);
    free(keeper);
}

struct keeper *keeper_start(struct file_system *fs) {
    struct keeper *keeper = calloc(1, sizeof *keeper);
    if (!keeper) {
        report_no_memory(fs->id);
        return NULL;
    }
    keeper->fs = fs;
    keeper->context = trove_ledger_context_new(PATIENCE_MS);
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&keeper->changed, &monotonic);
    pthread_condattr_destroy(&monotonic);

    // The server's signal handlers must run only on its own threads.
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&keeper->thread, NULL, run, keeper);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error) {
        report(fs->id, "cannot start a thread: error %d", error);
        destroy(keeper);
        return NULL;
    }
    return keeper;
}

void keeper_stop(struct keeper *keeper) {
    announce(keeper, &keeper->is_stopping);
    await(keeper, &keeper->has_stopped, STOP_LIMIT_MS);
    trove_ledger_context_cancel(keeper->context);
    pthread_join(keeper->thread, NULL);
    destroy(keeper);
}

// The library beside its program's threads, signals and forks, and a server that stops answering.

#define _GNU_SOURCE
#include <dirent.h>
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

enum { THREADS = 8, EACH = 50 };

// Has the test that runs this do something to the server.
static void ask(const char *action) {
    puts(action);
    fflush(stdout);
    CHECK(getchar() == '\n');
}

struct worker {
    pthread_t thread;
    const trove_ledger *ledger;
    const trove_ledger_pool *pool;
    uint64_t handles[EACH];
};

static void *take_handles(void *argument) {
    struct worker *worker = argument;
    for (int i = 0; i < EACH; i++) {
        trove_ledger_grant grant;
        OK(i % 2 ? trove_ledger_allocate_one(worker->ledger, NULL, &grant)
                 : trove_ledger_pool_take(worker->pool, NULL, &grant));
        worker->handles[i] = grant.first;
    }
    CHECK(trove_ledger_last_error()->status == TROVE_LEDGER_OK);
    return NULL;
}

static void threads(void) {
    trove_ledger *ledger = default_ledger();
    trove_ledger_pool *pool;
    trove_ledger_pool_options options = {.size = sizeof options, .max_block = 32};
    struct worker workers[THREADS];
    bool is_taken[1001] = {false};
    REFUSED(trove_ledger_pool_open(ledger, &options, NULL), INVALID_REQUEST, "pool is NULL");
    OK(trove_ledger_pool_open(ledger, &options, &pool));
    for (int i = 0; i < THREADS; i++) {
        workers[i] = (struct worker){.ledger = ledger, .pool = pool};
        CHECK(pthread_create(&workers[i].thread, NULL, take_handles, &workers[i]) == 0);
    }
    for (int i = 0; i < THREADS; i++) {
        pthread_join(workers[i].thread, NULL);
        for (int j = 0; j < EACH; j++) {
            CHECK(!is_taken[workers[i].handles[j]]);
            is_taken[workers[i].handles[j]] = true;
        }
    }
    OK(trove_ledger_pool_close(pool, NULL));
    CHECK(stats_of(ledger).allocated == THREADS * EACH);
    trove_ledger_pool_destroy(pool);
    trove_ledger_destroy(ledger);
}

// The store has format 1, where each change has a random request id.
static void forks(void) {
    trove_ledger *ledger = default_ledger();
    trove_ledger_pool *pool;
    trove_ledger_owner *owner;
    trove_ledger_grant grant, shared;
    uint64_t references;
    OK(trove_ledger_allocate_one(ledger, NULL, &shared));
    OK(trove_ledger_owner_start(ledger, NULL, "parent", 0, &owner));
    OK(trove_ledger_pool_open(ledger, NULL, &pool));
    OK(trove_ledger_pool_take(pool, NULL, &grant));
    int ended;
    pid_t child = fork();
    if (child == 0) {
        REFUSED(trove_ledger_allocate_one(ledger, NULL, &grant), FORKED, "fork");
        REFUSED(trove_ledger_pool_take(pool, NULL, &grant), FORKED, "fork");
        REFUSED(trove_ledger_pool_try_take(pool, &grant), FORKED, "fork");
        REFUSED(trove_ledger_owner_renew(owner, NULL), FORKED, "fork");
        CHECK(trove_ledger_owner_standing(owner) == TROVE_LEDGER_STANDING_LOST);
        trove_ledger_pool_destroy(pool);
        trove_ledger_owner_destroy(owner);
        trove_ledger_destroy(ledger);
        OK(trove_ledger_acquire(default_ledger(), NULL, shared.first, 0, &references));
        _exit(0);
    }
    CHECK(waitpid(child, &ended, 0) == child && ended == 0);
    // This call makes its request id on the calling thread, which the child had a copy of. With the
    // child's id, it would get the child's reply.
    OK(trove_ledger_acquire(ledger, NULL, shared.first, 0, &references));
    CHECK(references == 3);
    CHECK(trove_ledger_pool_in_stock(pool) == 15 && stats_of(ledger).allocated == 17);
    trove_ledger_pool_destroy(pool);
    trove_ledger_owner_destroy(owner);
    trove_ledger_destroy(ledger);
}

// The line of a status file that starts with this name.
static unsigned long long mask_of(const char *thread, const char *name) {
    char path[300], line[256];
    snprintf(path, sizeof path, "/proc/self/task/%s/status", thread);
    FILE *status = fopen(path, "r");
    CHECK(status);
    while (fgets(line, sizeof line, status) && strncmp(line, name, strlen(name)) != 0) {
    }
    fclose(status);
    return strtoull(line + strlen(name), NULL, 16);
}

static void signals(void) {
    char own[16];
    snprintf(own, sizeof own, "%d", getpid());
    // glibc has signals of its own above these.
    const unsigned long long usual = 0x7fffffff,
                             unblockable = 1 << (SIGKILL - 1) | 1 << (SIGSTOP - 1);
    unsigned long long caught = mask_of(own, "SigCgt:"), ignored = mask_of(own, "SigIgn:"),
                       blocked = mask_of(own, "SigBlk:");
    trove_ledger *ledger = default_ledger();
    CHECK(((caught ^ mask_of(own, "SigCgt:")) & usual) == 0);
    CHECK(((ignored ^ mask_of(own, "SigIgn:")) & usual) == 0);
    CHECK(((blocked ^ mask_of(own, "SigBlk:")) & usual) == 0);

    int others = 0;
    DIR *tasks = opendir("/proc/self/task");
    for (struct dirent *task; (task = readdir(tasks));) {
        if (task->d_name[0] != '.' && strcmp(task->d_name, own) != 0) {
            CHECK((mask_of(task->d_name, "SigBlk:") & usual) == (usual & ~unblockable));
            others++;
        }
    }
    closedir(tasks);
    CHECK(others > 0);
    trove_ledger_destroy(ledger);
}

struct log {
    pthread_mutex_t lock;
    const trove_ledger *ledger;
    int lines[TROVE_LEDGER_LOG_INFO + 1];
};

static void count_line(void *data, trove_ledger_log_level level, const char *message) {
    struct log *log = data;
    trove_ledger_grant grant;
    CHECK(strstr(message, "127.0.0.1"));
    REFUSED(trove_ledger_allocate_one(log->ledger, NULL, &grant), INVALID_REQUEST, "log callback");
    pthread_mutex_lock(&log->lock);
    log->lines[level]++;
    pthread_mutex_unlock(&log->lock);
}

static void *cancel_soon(void *context) {
    sleep(1);
    trove_ledger_context_cancel(context);
    return NULL;
}

static void outage(void) {
    trove_ledger *ledger = default_ledger();
    struct log log = {PTHREAD_MUTEX_INITIALIZER, ledger, {0}};
    trove_ledger_context *brief = trove_ledger_context_new(100),
                         *open = trove_ledger_context_new(0);
    trove_ledger_grant grant;
    trove_ledger_stats *stats;
    trove_ledger_client *client;
    OK(trove_ledger_allocate_one(ledger, NULL, &grant));
    trove_ledger_set_log(count_line, &log);

    ask("freeze");
    REFUSED(trove_ledger_get_stats(ledger, brief, &stats), TIMEOUT, "100ms");
    CHECK(!trove_ledger_last_error()->may_have_applied);
    REFUSED(trove_ledger_allocate_one(ledger, brief, &grant), TIMEOUT, "100ms");
    CHECK(trove_ledger_last_error()->may_have_applied);
    REFUSED(trove_ledger_connect(NULL, NULL, brief, &client), TIMEOUT, "100ms");
    pthread_t canceller;
    CHECK(pthread_create(&canceller, NULL, cancel_soon, open) == 0);
    REFUSED(trove_ledger_allocate_one(ledger, open, &grant), CANCELLED, "cancelled");
    pthread_join(canceller, NULL);
    REFUSED(trove_ledger_allocate_one(ledger, open, &grant), CANCELLED, "cancelled");
    CHECK(!trove_ledger_last_error()->may_have_applied);

    // What the calls that were cut short have got is given back.
    ask("thaw");
    for (trove_ledger_stats now = {0}; now.allocated != 1 || now.freed_total == 0; usleep(10000)) {
        now = stats_of(ledger);
    }
    // SIGPIPE would end this program.
    ask("kill");
    for (int i = 0; i < 3; i++) {
        CHECK(trove_ledger_allocate_one(ledger, brief, &grant) != TROVE_LEDGER_OK);
    }
    trove_ledger_destroy(ledger);
    trove_ledger_set_log(NULL, NULL);
    CHECK(log.lines[TROVE_LEDGER_LOG_WARNING] >= 2 && log.lines[TROVE_LEDGER_LOG_INFO] >= 1);
    trove_ledger_context_destroy(brief);
    trove_ledger_context_destroy(open);
}

static void lease(void) {
    trove_ledger *ledger = default_ledger();
    trove_ledger_owner *owner;
    trove_ledger_pool *pool;
    trove_ledger_grant grant;
    trove_ledger_context *terms = trove_ledger_context_new(7000);
    OK(trove_ledger_owner_start(ledger, NULL, "node", 3000, &owner));
    OK(trove_ledger_pool_open(trove_ledger_owner_ledger(owner), NULL, &pool));
    OK(trove_ledger_pool_take(pool, NULL, &grant));
    REFUSED(trove_ledger_owner_wait_until_lost(owner, terms), TIMEOUT, "7s");
    ask("freeze");
    REFUSED(trove_ledger_owner_wait_until_lost(owner, NULL), LEASE_IN_DOUBT, "lease");
    CHECK(trove_ledger_owner_standing(owner) == TROVE_LEDGER_STANDING_IN_DOUBT);
    REFUSED(trove_ledger_pool_take(pool, NULL, &grant), LEASE_IN_DOUBT, "lease");
    ask("thaw");
    OK(trove_ledger_owner_renew(owner, NULL));
    OK(trove_ledger_pool_take(pool, NULL, &grant));
    trove_ledger_context_destroy(terms);
    trove_ledger_pool_destroy(pool);
    trove_ledger_owner_destroy(owner);
    trove_ledger_destroy(ledger);
}

static trove_ledger *last_ledger;

static void use_late(void *ledger) {
    trove_ledger_grant grant;
    OK(trove_ledger_allocate_one(ledger, NULL, &grant));
    OK(trove_ledger_free(ledger, NULL, &grant, 1));
    REFUSED(trove_ledger_free(ledger, NULL, &grant, 1), NOT_ALLOCATED, "not allocated");
}

static void *use_now_and_late(void *key) {
    use_late(last_ledger);
    pthread_setspecific(*(pthread_key_t *)key, last_ledger);
    return NULL;
}

static void use_at_exit(void) {
    use_late(last_ledger);
    trove_ledger_destroy(last_ledger);
    trove_ledger_destroy(default_ledger());
}

static void destructors(void) {
    pthread_key_t key;
    pthread_t thread;
    last_ledger = default_ledger();
    CHECK(pthread_key_create(&key, use_late) == 0 && atexit(use_at_exit) == 0);
    CHECK(pthread_create(&thread, NULL, use_now_and_late, &key) == 0);
    pthread_join(thread, NULL);
    use_late(last_ledger);
    CHECK(stats_of(last_ledger).freed_total == 3);
}

int main(int argc, char **argv) {
    CASE(threads)
    CASE(forks)
    CASE(signals)
    CASE(outage)
    CASE(destructors)
    CASE(lease)
    return 2;
}

// The C side of `cargo bench --bench clients`. It prints how many handles a second it got.
//
//     load HOST:PORT pool|calls THREADS SECONDS

#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <trove_ledger.h>

enum { MAX_THREADS = 256, TAKES_PER_LOOK_AT_THE_CLOCK = 4096 };

static trove_ledger *ledger;
static trove_ledger_pool *pool;
static double end;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void check(trove_ledger_status status) {
    if (status != TROVE_LEDGER_OK) {
        fprintf(stderr, "%s\n", trove_ledger_last_error()->message);
        exit(1);
    }
}

static void *work(void *handles) {
    trove_ledger_grant grant;
    uint64_t count = 0;
    while ((pool && count % TAKES_PER_LOOK_AT_THE_CLOCK) || now() < end) {
        check(pool ? trove_ledger_pool_take(pool, NULL, &grant)
                   : trove_ledger_allocate_one(ledger, NULL, &grant));
        count++;
    }
    *(uint64_t *)handles = count;
    return NULL;
}

int main(int argc, char **argv) {
    int count = argc == 5 ? atoi(argv[3]) : 0;
    if (count < 1 || count > MAX_THREADS) {
        return 2;
    }
    trove_ledger_client *client;
    check(trove_ledger_connect(argv[1], NULL, NULL, &client));
    check(trove_ledger_open(client, NULL, &ledger));
    if (strcmp(argv[2], "pool") == 0) {
        check(trove_ledger_pool_open(ledger, NULL, &pool));
    }
    pthread_t threads[MAX_THREADS];
    uint64_t handles[MAX_THREADS], total = 0;
    double start = now();
    end = start + atof(argv[4]);
    for (int i = 0; i < count; i++) {
        if (pthread_create(&threads[i], NULL, work, &handles[i]) != 0) {
            return 1;
        }
    }
    for (int i = 0; i < count; i++) {
        pthread_join(threads[i], NULL);
        total += handles[i];
    }
    printf("%f\n", total / (now() - start));
    return 0;
}

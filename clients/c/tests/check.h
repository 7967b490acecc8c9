// What the C tests share. Each program runs the one case that its first argument names, against the
// server that the TROVE_LEDGER_ variables name.

#ifndef CHECK_H
#define CHECK_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <trove_ledger.h>

#define CHECK(condition)                                                                           \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            fprintf(stderr, "%s:%d: not %s; the last error is %d, %s\n", __FILE__, __LINE__,       \
                    #condition, trove_ledger_last_error()->status,                                 \
                    trove_ledger_last_error()->message);                                           \
            exit(1);                                                                               \
        }                                                                                          \
    } while (0)

#define OK(call) CHECK((call) == TROVE_LEDGER_OK)

#define REFUSED(call, why, naming)                                                                 \
    CHECK((call) == TROVE_LEDGER_##why &&                                                          \
          trove_ledger_last_error()->status == TROVE_LEDGER_##why &&                               \
          strstr(trove_ledger_last_error()->message, naming))

#define CASE(name)                                                                                 \
    if (argc > 1 && strcmp(argv[1], #name) == 0) {                                                 \
        name();                                                                                    \
        puts("passed");                                                                            \
        return 0;                                                                                  \
    }

// It has outlived its client, as any object may.
static inline trove_ledger *default_ledger(void) {
    trove_ledger_client *client;
    trove_ledger *ledger;
    OK(trove_ledger_connect(NULL, NULL, NULL, &client));
    OK(trove_ledger_open(client, NULL, &ledger));
    trove_ledger_client_destroy(client);
    return ledger;
}

static inline trove_ledger_stats stats_of(const trove_ledger *ledger) {
    trove_ledger_stats *stats;
    OK(trove_ledger_get_stats(ledger, NULL, &stats));
    trove_ledger_stats copy = *stats;
    free(stats);
    return copy;
}

#endif

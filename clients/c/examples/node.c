// A storage node's life, with a pipe in place of its disk. It runs twice, and crashes in between.
//
//     cc node.c $(pkg-config --cflags --libs trove-ledger) -o node
//     ./node 127.0.0.1:7734

#define _POSIX_C_SOURCE 200809L
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <trove_ledger.h>
#include <unistd.h>

enum { OBJECTS = 3 };

static void check(trove_ledger_status status) {
    if (status != TROVE_LEDGER_OK) {
        fprintf(stderr, "node: %s\n", trove_ledger_last_error()->message);
        exit(1);
    }
}

static void print_log(void *data, trove_ledger_log_level level, const char *message) {
    (void)data;
    fprintf(stderr, "node: %s: %s\n", level == TROVE_LEDGER_LOG_INFO ? "note" : "warning", message);
}

struct node {
    trove_ledger_client *client;
    trove_ledger_owner *owner;
    trove_ledger_pool *pool;
};

// Starting the owner shuts out the run before. Reconciling frees what that held and never stored.
static struct node start(const char *server, const trove_ledger_grant *on_disk, size_t count) {
    struct node node;
    trove_ledger *ledger;
    trove_ledger_reconciled *reconciled;
    check(trove_ledger_connect(server, NULL, NULL, &node.client));
    check(trove_ledger_open(node.client, NULL, &ledger));
    check(trove_ledger_owner_start(ledger, NULL, "example-node", 0, &node.owner));
    check(trove_ledger_owner_reconcile(node.owner, NULL, on_disk, count, 0, &reconciled));
    printf("started with %zu objects; %" PRIu64 " handles reclaimed, %" PRIu64 " missing\n", count,
           reconciled->freed, reconciled->missing);
    check(trove_ledger_pool_open(trove_ledger_owner_ledger(node.owner), NULL, &node.pool));
    free(reconciled);
    trove_ledger_destroy(ledger);
    return node;
}

// A handle is stored only after it was got. The crash then strands the rest of the pool's stock.
static void create_and_crash(const char *server, int disk) {
    struct node node = start(server, NULL, 0);
    for (int i = 0; i < OBJECTS; i++) {
        trove_ledger_grant object;
        check(trove_ledger_pool_take(node.pool, NULL, &object));
        if (write(disk, &object, sizeof object) != sizeof object) {
            exit(1);
        }
        printf("created %" PRIu64 ", generation %" PRIu64 "\n", object.first, object.generation);
    }
    printf("crashing with %" PRIu64 " handles in stock\n", trove_ledger_pool_in_stock(node.pool));
    fflush(stdout);
    _exit(0);
}

static void name_and_find(const trove_ledger *ledger, trove_ledger_grant object) {
    const char *path = "/example/report.txt";
    trove_ledger_binding_fields fields = {
        .size = sizeof fields, .key = path, .key_size = strlen(path)};
    trove_ledger_binding *found;
    check(trove_ledger_bind(ledger, NULL, object.first, object.generation, &fields));
    check(trove_ledger_look_up(ledger, NULL, path, strlen(path), &found));
    printf("%s is %" PRIu64 "\n", found->key, found->grant.first);
    free(found);
}

static void serve_and_stop(const char *server, const trove_ledger_grant *objects) {
    struct node node = start(server, objects, OBJECTS);
    const trove_ledger *ledger = trove_ledger_owner_ledger(node.owner);
    name_and_find(ledger, objects[0]);

    // Clients get a token in place of the handle. With the keys, checking one takes no call.
    trove_ledger_token token;
    trove_ledger_keyring *keys;
    trove_ledger_claims claims;
    check(trove_ledger_issue_token(ledger, NULL, objects[0].first, objects[0].generation, NULL, 0,
                                   &token));
    check(trove_ledger_keyring_fetch(node.client, NULL, &keys));
    check(trove_ledger_keyring_verify(keys, token.bytes, sizeof token.bytes, &claims));
    printf("its token is authentic, and names %" PRIu64 "\n", claims.handle);
    trove_ledger_keyring_destroy(keys);

    // A handle is freed only after its object has gone from the disk.
    trove_ledger_grant named;
    check(trove_ledger_free(ledger, NULL, objects, OBJECTS));
    if (trove_ledger_verify_token(ledger, NULL, token.bytes, sizeof token.bytes, NULL, 0, &named)) {
        printf("after the delete: %s\n", trove_ledger_last_error()->message);
    }

    trove_ledger_stats *stats;
    check(trove_ledger_pool_close(node.pool, NULL));
    check(trove_ledger_get_stats(ledger, NULL, &stats));
    printf("stopped; the ledger has %" PRIu64 " allocated and %" PRIu64 " waiting\n",
           stats->allocated, stats->recently_freed + stats->overflow);
    free(stats);
    trove_ledger_pool_destroy(node.pool);
    trove_ledger_owner_destroy(node.owner);
    trove_ledger_client_destroy(node.client);
}

int main(int argc, char **argv) {
    // With no argument, TROVE_LEDGER_SERVER or the configuration file names the server.
    const char *server = argc > 1 ? argv[1] : NULL;
    trove_ledger_set_log(print_log, NULL);

    int disk[2], ended;
    pid_t first_run = pipe(disk) == 0 ? fork() : -1;
    if (first_run == 0) {
        create_and_crash(server, disk[1]);
    }
    trove_ledger_grant objects[OBJECTS];
    if (first_run < 0 || waitpid(first_run, &ended, 0) < 0 || ended != 0 ||
        read(disk[0], objects, sizeof objects) != sizeof objects) {
        return 1;
    }
    serve_and_stop(server, objects);
    return 0;
}

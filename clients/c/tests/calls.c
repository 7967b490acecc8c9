// Each call of the API, on a ledger of 1-1000 that allocates the lowest first.

#include <math.h>
#include <stddef.h>

#include "check.h"

static trove_ledger_state state_of(const trove_ledger *ledger, uint64_t handle) {
    trove_ledger_resolution *found;
    OK(trove_ledger_resolve(ledger, NULL, handle, &found));
    trove_ledger_state state = found->state;
    free(found);
    return state;
}

static void handles(void) {
    trove_ledger *ledger = default_ledger();
    trove_ledger_grant one, *grants;
    size_t count;
    OK(trove_ledger_allocate_one(ledger, NULL, &one));
    CHECK(one.first == 1 && one.last == 1 && one.generation == 1);

    trove_ledger_extent within = {100, 199};
    trove_ledger_allocation wanted = {sizeof wanted, 16, &within, 1, 16, 0};
    OK(trove_ledger_allocate(ledger, NULL, &wanted, &grants, &count));
    CHECK(count == 1 && grants[0].first == 112 && grants[0].last == 127);
    free(grants);
    wanted.count = 80;
    REFUSED(trove_ledger_allocate(ledger, NULL, &wanted, &grants, &count), EXHAUSTED, "80");
    CHECK(!grants && !count && trove_ledger_last_error()->largest_free_block == 72);
    wanted = (trove_ledger_allocation){sizeof wanted, 500, &within, 1, 0, TROVE_LEDGER_PARTIAL};
    OK(trove_ledger_allocate(ledger, NULL, &wanted, &grants, &count));
    CHECK(count == 2 && grants[0].last == 111 && grants[1].first == 128);
    OK(trove_ledger_free(ledger, NULL, grants, count));
    free(grants);
    REFUSED(trove_ledger_allocate(ledger, NULL, &wanted, &grants, &count), EXHAUSTED, "");
    CHECK(trove_ledger_last_error()->retry_after_ms > 0);
    CHECK(!trove_ledger_last_error()->may_have_applied);

    trove_ledger_extent named = {500, 501};
    OK(trove_ledger_claim(ledger, NULL, &named, 1, &grants, &count));
    free(grants);
    REFUSED(trove_ledger_claim(ledger, NULL, &named, 1, &grants, &count), NOT_FREE, "500");
    trove_ledger_grant stale_and_held[] = {{500, 500, 7}, one}, any = {500, 501, 0};
    uint64_t freed;
    REFUSED(trove_ledger_free(ledger, NULL, stale_and_held, 2), STALE_GENERATION, "500");
    OK(trove_ledger_free_if_held(ledger, NULL, stale_and_held, 2, &freed));
    CHECK(freed == 1 && state_of(ledger, 500) == TROVE_LEDGER_STATE_ALLOCATED);
    OK(trove_ledger_free(ledger, NULL, &any, 1));
    CHECK(state_of(ledger, 501) == TROVE_LEDGER_STATE_RECENTLY_FREED);
    CHECK(state_of(ledger, 502) == TROVE_LEDGER_STATE_FREE);
    CHECK(state_of(ledger, 1001) == TROVE_LEDGER_STATE_OUTSIDE);

    trove_ledger_extent more = {900, 1100};
    OK(trove_ledger_ensure(ledger, NULL, &more, 1, 400000));
    trove_ledger_stats stats = stats_of(ledger);
    CHECK(stats.total == 1100 && stats.allocated == 16 && stats.recently_freed == 87);
    CHECK(stats.reuse_delay_ms == 400000 && !stats.paused && !isnan(stats.seconds_to_exhaustion));
    trove_ledger_destroy(ledger);
}

static void owners_and_pools(void) {
    trove_ledger *ledger = default_ledger();
    trove_ledger_owner *old, *owner;
    trove_ledger_pool *stranded, *pool;
    trove_ledger_pool_options options = {.size = sizeof options, .min_block = 10, .max_block = 10};
    trove_ledger_grant kept, grant, *held;
    OK(trove_ledger_owner_start(ledger, NULL, "node", 60000, &old));
    OK(trove_ledger_pool_open(trove_ledger_owner_ledger(old), &options, &stranded));
    OK(trove_ledger_pool_reserve(stranded, NULL, 1));
    OK(trove_ledger_pool_try_take(stranded, &kept));
    OK(trove_ledger_pool_take(stranded, NULL, &grant));
    OK(trove_ledger_pool_put_back(stranded, &grant, 1));
    CHECK(trove_ledger_pool_in_stock(stranded) == 9);
    CHECK(trove_ledger_owner_standing(old) == TROVE_LEDGER_STANDING_GOOD);

    OK(trove_ledger_owner_start(ledger, NULL, "node", 0, &owner));
    CHECK(trove_ledger_owner_incarnation(owner) > trove_ledger_owner_incarnation(old));
    REFUSED(trove_ledger_owner_renew(old, NULL), STALE_INCARNATION, "node");
    REFUSED(trove_ledger_owner_wait_until_lost(old, NULL), STALE_INCARNATION, "node");
    CHECK(trove_ledger_owner_standing(old) == TROVE_LEDGER_STANDING_LOST);
    REFUSED(trove_ledger_pool_try_take(stranded, &grant), POOL_EMPTY, "");
    trove_ledger_owner_destroy(old);
    trove_ledger_pool_destroy(stranded);

    trove_ledger_grant in_use[] = {{700, 701, 0}, kept};
    trove_ledger_reconciled *done;
    for (int is_dry = 1; is_dry >= 0; is_dry--) {
        uint64_t flags = is_dry ? TROVE_LEDGER_DRY_RUN : 0;
        OK(trove_ledger_owner_reconcile(owner, NULL, in_use, 2, flags, &done));
        CHECK(done->freed == 9 && done->freed_extent_count == 1 && done->freed_extents->last == 10);
        CHECK(done->missing == 2 && done->missing_extents[0].first == 700);
        CHECK(stats_of(ledger).allocated == (is_dry ? 10 : 1));
        free(done);
    }

    // One that it holds, some that wait, one with no owner and one that is free.
    trove_ledger_extent objects = {1, 12}, *taken;
    size_t count;
    OK(trove_ledger_allocate_one(ledger, NULL, &grant));
    OK(trove_ledger_transfer(ledger, NULL, &grant, 1, "other"));
    REFUSED(trove_ledger_owner_take_over(owner, NULL, &objects, 1, &taken, &count), NOT_OWNER,
            "other");
    CHECK(state_of(ledger, 12) == TROVE_LEDGER_STATE_FREE);
    OK(trove_ledger_transfer(ledger, NULL, &grant, 1, NULL));
    OK(trove_ledger_owner_take_over(owner, NULL, &objects, 1, &taken, &count));
    CHECK(count == 1 && taken[0].first == 11 && taken[0].last == 12);
    free(taken);
    trove_ledger_resolution *found;
    OK(trove_ledger_resolve(ledger, NULL, 11, &found));
    CHECK(strcmp(found->owner, "node") == 0 && found->generation == grant.generation);
    free(found);

    OK(trove_ledger_pool_open(trove_ledger_owner_ledger(owner), NULL, &pool));
    OK(trove_ledger_pool_take(pool, NULL, &grant));
    OK(trove_ledger_pool_close(pool, NULL));
    REFUSED(trove_ledger_pool_take(pool, NULL, &grant), POOL_CLOSED, "closed");
    OK(trove_ledger_owner_grants(owner, NULL, &held, &count));
    CHECK(count == 2 && held[0].first == 1 && held[1].first == 11 && held[1].last == 13);
    free(held);
    uint64_t freed;
    OK(trove_ledger_owner_release_all(owner, NULL, &freed));
    CHECK(freed == 4 && stats_of(ledger).allocated == 0);
    trove_ledger_destroy(ledger);
    trove_ledger_owner_destroy(owner);
    trove_ledger_pool_destroy(pool);
}

static void bindings(void) {
    trove_ledger *ledger = default_ledger();
    trove_ledger_grant root, file, again;
    trove_ledger_binding *found, **all;
    bool created;
    trove_ledger_binding_fields fields = {.size = sizeof fields, .key = "/", .key_size = 1};
    OK(trove_ledger_get_or_allocate(ledger, NULL, &fields, &root, NULL));
    fields = (trove_ledger_binding_fields){
        sizeof fields, "/a\0b", 4, "12345678", 8, root.first, 0, TROVE_LEDGER_ACQUIRE};
    OK(trove_ledger_get_or_allocate(ledger, NULL, &fields, &file, &created));
    CHECK(created);
    OK(trove_ledger_get_or_allocate(ledger, NULL, &fields, &again, &created));
    CHECK(!created && again.first == file.first);
    OK(trove_ledger_look_up(ledger, NULL, "/a\0b", 4, &found));
    CHECK(found->grant.first == file.first && found->key_size == 4 && found->references == 2);
    CHECK(strcmp(found->value, "12345678") == 0 && found->parent.first == root.first &&
          !found->owner);
    free(found);
    REFUSED(trove_ledger_look_up(ledger, NULL, "/a", 2, &found), KEY_NOT_FOUND, "key");

    fields = (trove_ledger_binding_fields){.size = sizeof fields, .parent = file.first};
    REFUSED(trove_ledger_bind(ledger, NULL, root.first, 0, &fields), CYCLE, "");
    fields = (trove_ledger_binding_fields){.size = sizeof fields, .key = "/", .key_size = 1};
    REFUSED(trove_ledger_bind(ledger, NULL, file.first, 0, &fields), KEY_EXISTS, "");
    fields.key_size = 0;
    fields.flags = TROVE_LEDGER_NO_PARENT;
    OK(trove_ledger_bind(ledger, NULL, file.first, file.generation, &fields));
    OK(trove_ledger_get_binding(ledger, NULL, file.first, file.generation, &found));
    CHECK(found->key_size == 0 && found->value_size == 8 && found->parent.first == 0);
    free(found);

    size_t count;
    OK(trove_ledger_transfer(ledger, NULL, &root, 1, "node"));
    OK(trove_ledger_list_bindings(ledger, NULL, NULL, &all, &count));
    CHECK(count == 2 && strcmp(all[0]->owner, "node") == 0 && all[1]->grant.first == file.first);
    free(all);
    OK(trove_ledger_list_bindings(ledger, NULL, "node", &all, &count));
    CHECK(count == 1 && strcmp(all[0]->key, "/") == 0);
    free(all);

    uint64_t references;
    OK(trove_ledger_acquire(ledger, NULL, file.first, 0, &references));
    for (uint64_t left = 3; left > 0; left--) {
        CHECK(references == left);
        OK(trove_ledger_release(ledger, NULL, file.first, file.generation, &references));
    }
    REFUSED(trove_ledger_release(ledger, NULL, file.first, 0, NULL), NOT_ALLOCATED, "");
    trove_ledger_destroy(ledger);
}

// Handle 1 is the root of the read-only export "home" for 10.0.0.0/8, and KEYS is the keys' file.
static void tokens(void) {
    trove_ledger_client *client;
    trove_ledger *ledger, *other;
    trove_ledger_keyring *fetched, *loaded;
    OK(trove_ledger_connect(NULL, NULL, NULL, &client));
    OK(trove_ledger_open(client, "default", &ledger));
    OK(trove_ledger_open(client, "other", &other));
    OK(trove_ledger_keyring_fetch(client, NULL, &fetched));
    OK(trove_ledger_keyring_load(getenv("KEYS"), &loaded));

    trove_ledger_token token, made;
    trove_ledger_claims claims = {.handle = 1, .generation = 1}, said;
    trove_ledger_grant grant;
    OK(trove_ledger_issue_token(ledger, NULL, 1, 1, "home", 0, &token));
    OK(trove_ledger_token_scope(ledger, NULL, "home", &claims.scope));
    OK(trove_ledger_keyring_sign(loaded, &claims, token.bytes[1], &made));
    OK(trove_ledger_keyring_verify(fetched, &token, sizeof token, &said));
    CHECK(memcmp(&token, &made, sizeof token) == 0 && memcmp(&said, &claims, sizeof said) == 0);
    REFUSED(trove_ledger_keyring_sign(loaded, &claims, 9, &made), SIGNING_KEY_NOT_FOUND, "9");
    REFUSED(trove_ledger_issue_token(ledger, NULL, 1, 1, "none", 0, &made), EXPORT_NOT_FOUND,
            "none");

#define VERIFY(ledger, from, flags)                                                                \
    trove_ledger_verify_token(ledger, NULL, &token, sizeof token, from, flags, &grant)
    OK(VERIFY(ledger, "10.1.2.3", 0));
    CHECK(grant.first == 1);
    REFUSED(VERIFY(other, "10.1.2.3", 0), TOKEN_DENIED, "another ledger");
    REFUSED(VERIFY(ledger, NULL, 0), TOKEN_DENIED, "address");
    REFUSED(VERIFY(ledger, "10.1.2.3", TROVE_LEDGER_TO_WRITE), TOKEN_DENIED, "read-only");
    REFUSED(VERIFY(ledger, "nowhere", 0), INVALID_REQUEST, "nowhere");
    OK(trove_ledger_release(ledger, NULL, 1, 1, NULL));
    REFUSED(VERIFY(ledger, "10.1.2.3", 0), TOKEN_STALE, "freed");
    token.bytes[23]++;
    REFUSED(VERIFY(ledger, "10.1.2.3", 0), TOKEN_FORGED, "altered");
    REFUSED(trove_ledger_keyring_verify(loaded, &token, sizeof token, &said), TOKEN_FORGED, "");
    REFUSED(trove_ledger_keyring_verify(loaded, NULL, 0, &said), TOKEN_FORGED, "");

    trove_ledger_keyring_destroy(fetched);
    trove_ledger_keyring_destroy(loaded);
    REFUSED(trove_ledger_keyring_load("no-such-file", &loaded), INVALID_REQUEST, "no-such-file");
    trove_ledger_destroy(other);
    trove_ledger_destroy(ledger);
    trove_ledger_client_destroy(client);
}

static void bad_arguments(void) {
    CHECK(trove_ledger_last_error()->status == TROVE_LEDGER_OK &&
          !*trove_ledger_last_error()->message);
    trove_ledger *ledger = default_ledger();
    trove_ledger_grant grant, *grants, zero = {0, 5, 1}, reversed = {9, 5, 1},
                                       mixed[] = {{1, 1, 1}, {2, 2, 0}};
    trove_ledger_owner *owner;
    size_t count;
    REFUSED(trove_ledger_allocate_one(NULL, NULL, &grant), INVALID_REQUEST, "ledger is NULL");
    REFUSED(trove_ledger_allocate_one(ledger, NULL, NULL), INVALID_REQUEST, "grant is NULL");
    REFUSED(trove_ledger_free(ledger, NULL, NULL, 1), INVALID_REQUEST, "grants is NULL");
    REFUSED(trove_ledger_free(ledger, NULL, &zero, SIZE_MAX), INVALID_REQUEST, "length");
    REFUSED(trove_ledger_free(ledger, NULL, &zero, 1), INVALID_REQUEST, "0");
    REFUSED(trove_ledger_free(ledger, NULL, &reversed, 1), INVALID_REQUEST, "9");
    REFUSED(trove_ledger_free(ledger, NULL, mixed, 2), INVALID_REQUEST,
            "handle 2 has generation 0");
    REFUSED(trove_ledger_owner_start(ledger, NULL, "\xff", 0, &owner), INVALID_REQUEST, "UTF-8");
    REFUSED(trove_ledger_owner_start(ledger, NULL, "", 0, &owner), INVALID_REQUEST, "empty");
    REFUSED(trove_ledger_owner_start(ledger, NULL, "a", UINT64_MAX, &owner), INVALID_REQUEST,
            "lease");

    // As a program of an older and of a newer release would pass it.
    struct {
        trove_ledger_allocation known;
        uint64_t newer;
    } wanted = {{0, 1, NULL, 0, 0, 64}, 1};
#define ALLOCATE() trove_ledger_allocate(ledger, NULL, &wanted.known, &grants, &count)
    REFUSED(ALLOCATE(), INVALID_REQUEST, "sizeof");
    wanted.known.size = sizeof wanted.known;
    REFUSED(ALLOCATE(), INVALID_REQUEST, "flag 0x40");
    wanted.known.size = sizeof wanted;
    REFUSED(ALLOCATE(), INVALID_REQUEST, "newer");
    CHECK(stats_of(ledger).allocated_total == 0);
    wanted.known.size = offsetof(trove_ledger_allocation, flags);
    OK(ALLOCATE());
    free(grants);
    wanted.known.size = sizeof wanted;
    wanted.known.flags = wanted.newer = 0;
    OK(ALLOCATE());
    free(grants);

    trove_ledger_context *for_ever = trove_ledger_context_new(UINT64_MAX);
    OK(trove_ledger_allocate_one(ledger, for_ever, &grant));
    trove_ledger_context_destroy(for_ever);

    trove_ledger_options *options = trove_ledger_options_new();
    trove_ledger_client *client;
    REFUSED(trove_ledger_options_set(options, "sever", "a:1"), INVALID_REQUEST, "\"sever\"");
    REFUSED(trove_ledger_options_set(options, "timeout", "5"), INVALID_REQUEST, "timeout");
    REFUSED(trove_ledger_connect("a\nb", options, NULL, &client), INVALID_REQUEST, "\"a\\nb\"");
    OK(trove_ledger_options_set(options, "expected-store", "00000000000000000000000000000000"));
    REFUSED(trove_ledger_connect(NULL, options, NULL, &client), WRONG_STORE, "");
    CHECK(!client);
    trove_ledger_options_destroy(options);
    trove_ledger_client_destroy(NULL);
    trove_ledger_owner_destroy(NULL);
    trove_ledger_pool_destroy(NULL);
    trove_ledger_destroy(ledger);
}

// The server needs TLS and a token, which the file that TROVE_LEDGER_CONFIG names gives.
static void credentials(void) {
    trove_ledger_options *options = trove_ledger_options_new();
    trove_ledger_client *client;
    trove_ledger *ledger;
    trove_ledger_grant grant;
    OK(trove_ledger_connect(NULL, options, NULL, &client));
    OK(trove_ledger_open(client, NULL, &ledger));
    CHECK(strlen(trove_ledger_client_store_id(client)) == 32);
    OK(trove_ledger_allocate_one(ledger, NULL, &grant));
    trove_ledger_extent covered = {1, 5}, more = {2000, 2001};
    OK(trove_ledger_ensure(ledger, NULL, &covered, 1, 1000));
    REFUSED(trove_ledger_ensure(ledger, NULL, &covered, 1, 400000), PERMISSION_DENIED, "");
    REFUSED(trove_ledger_ensure(ledger, NULL, &more, 1, 0), PERMISSION_DENIED, "");

    OK(trove_ledger_options_set(options, "bearer-token", "the-token-of-nobody"));
    OK(trove_ledger_client_reload(client, options));
    REFUSED(trove_ledger_allocate_one(ledger, NULL, &grant), UNAUTHENTICATED, "");
    OK(trove_ledger_client_reload(client, NULL));
    OK(trove_ledger_allocate_one(ledger, NULL, &grant));
    trove_ledger_options_destroy(options);
    trove_ledger_destroy(ledger);
    trove_ledger_client_destroy(client);
}

int main(int argc, char **argv) {
    CASE(handles)
    CASE(owners_and_pools)
    CASE(bindings)
    CASE(tokens)
    CASE(bad_arguments)
    CASE(credentials)
    return 2;
}

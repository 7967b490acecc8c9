// One file system's handles on this server.
//
// A handle is handed out only if no object has it, and freed only if one had. `objects` decides
// both, so neither rests on the ledger agreeing with the disk.

#ifndef FILE_SYSTEM_H
#define FILE_SYSTEM_H

#include <pthread.h>
#include <stdatomic.h>

#include "handle_set.h"
#include "orangefs.h"

// More than the ledger allows for a name, so that a name which was cut short is always refused.
enum { MAX_NAME_BYTES = 1024 };

struct stock {
    trove_ledger_pool *pool;
    uint64_t block;
    // How the last take ended, so that a failure is reported once.
    _Atomic trove_ledger_status status;
};

struct file_system {
    int32_t id;
    char ledger_name[MAX_NAME_BYTES], owner_name[MAX_NAME_BYTES];
    struct extents ranges;
    uint64_t reuse_delay_ms;

    trove_ledger_client *client;
    trove_ledger *ledger;
    trove_ledger_owner *owner;
    // One for each range.
    struct stock *stocks;
    // A short timeout, for the calls that hold up one of the server's threads.
    trove_ledger_context *briefly;
    // False while the file system is only being made, since unused stock waits out the reuse delay.
    atomic_bool keeps_stock;
    // A create has waited in vain, so no other waits until the ledger answers again.
    atomic_bool is_starved;

    // An unclaimed handle has got or lost its object, and the ledger hears of that only by a claim.
    atomic_bool is_claim_due;

    // It guards the sets, and is never held during a call.
    pthread_mutex_t lock;
    struct handle_set objects;
    // Handles that an object got other than from a pool, and that the owner is not known to hold.
    struct handle_set unclaimed;
    // Handles that a create was refused for, because an object has them. OrangeFS goes on to free
    // each, and that free must be ignored.
    struct handle_set spared;
    // Handles whose objects are gone, and that the ledger has yet to be told of.
    struct handle_set freed;
    bool has_dropped_frees;
};

// From the variables, or else from its id and ranges.
void file_system_choose_names(struct file_system *fs);
// Scans the disk, and brings the ledger into line with it. Returns false after a report.
bool file_system_start(struct file_system *fs, int64_t context);
// Also after a start that failed.
void file_system_close(struct file_system *fs);

// Returns 0 if no handle can be had.
uint64_t file_system_allocate(struct file_system *fs, struct orangefs_extent wanted);
// Returns 0 or OrangeFS's error.
int file_system_set_used(struct file_system *fs, uint64_t handle);
void file_system_free(struct file_system *fs, uint64_t handle);

// Puts back frees that were taken from the queue, and that the ledger has surely not made.
void file_system_queue_again(struct file_system *fs, struct extents list);

uint64_t file_system_free_count(struct file_system *fs);

// Makes the owner the holder of those unclaimed handles that it can have by now.
trove_ledger_status file_system_take_over(struct file_system *fs,
                                          const trove_ledger_context *context);

#endif

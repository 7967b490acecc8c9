// The interface between an OrangeFS 2.10 server and its handle ledger, in plain C types.

#ifndef ORANGEFS_H
#define ORANGEFS_H

#include <stdint.h>
#include <sys/time.h>

// OrangeFS has error numbers of its own, and returns them negated.
enum {
    ORANGEFS_ERROR = 1 << 30,
    ORANGEFS_ENOENT = ORANGEFS_ERROR | 2,
    ORANGEFS_EIO = ORANGEFS_ERROR | 4,
    ORANGEFS_EEXIST = ORANGEFS_ERROR | 11,
    ORANGEFS_EINVAL = ORANGEFS_ERROR | 15,
};

// A scan's position is the next handle, or one of these, which are handles too.
enum { ORANGEFS_SCAN_START = INT32_MAX - 1, ORANGEFS_SCAN_END = INT32_MAX - 2 };

struct orangefs_extent {
    uint64_t first, last;
};

struct orangefs_extents {
    uint32_t count;
    struct orangefs_extent *extents;
};

#pragma GCC visibility push(default)

// What the server calls, and the adapter defines.
int trove_handle_mgmt_initialize(void);
int trove_set_handle_timeout(int32_t fs, int64_t context, struct timeval *timeout);
int trove_set_handle_ranges(int32_t fs, int64_t context, char *ranges);
uint64_t trove_handle_alloc_from_range(int32_t fs, struct orangefs_extents *wanted);
uint64_t trove_handle_alloc(int32_t fs);
int trove_handle_set_used(int32_t fs, uint64_t handle);
int trove_handle_free(int32_t fs, uint64_t handle);
int trove_handle_get_statistics(int32_t fs, uint64_t *free_count);
int trove_handle_mgmt_finalize(void);

// What the adapter calls. Each returns 1 when the operation is done, and 0 while it is pending.
int trove_dspace_iterate_handles(int32_t fs, uint64_t *position, uint64_t *handles, int *count,
                                 int32_t flags, void *vtag, void *user, int64_t context,
                                 int64_t *operation);
int trove_dspace_test(int32_t fs, int64_t operation, int64_t context, int *completed, void *vtag,
                      void **user, int32_t *state, int wait_ms);
// The server's log.
int gossip_err(const char *format, ...) __attribute__((weak));

#pragma GCC visibility pop

#endif

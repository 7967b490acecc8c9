// Calls the adapter as an OrangeFS server does, with an array for its disk.
//
// It reads one command a line, and answers each with a line of numbers. Its log is standard error.
//
//     disk FS FIRST COUNT STEP    puts objects on the disk, as they are found at a start
//     break-scan PAGES HOW        after that many pages: 0 an error, 1 a failed state, 2 a stall
//     start FS DELAY RANGES       a DELAY of -1 gives none, as when making a file system
//     create FS COUNT [FIRST LAST]...    the handles, and 0 at the first failure
//     force FS HANDLE             creates the object with this handle, and says if that worked
//     remove FS HANDLE...
//     churn FS COUNT              two threads each create that many, and remove every other one
//     free-count FS
//     stop

#define _POSIX_C_SOURCE 200809L
#include <assert.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../src/orangefs.h"

enum { FILE_SYSTEMS = 4, MAX_EXTENTS = 8, CONTEXT = 7 };

// Highest first, as in OrangeFS's database.
static struct disk {
    uint64_t *handles;
    size_t count;
} disks[FILE_SYSTEMS];
static pthread_mutex_t disk_lock = PTHREAD_MUTEX_INITIALIZER;
static int64_t pages_until_break = -1, kind_of_break;

// The index of the first object at or below this handle.
static size_t seek(const struct disk *disk, uint64_t handle) {
    size_t low = 0, high = disk->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (disk->handles[middle] > handle) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

// Returns whether that was a change.
static bool set_object(int32_t fs, uint64_t handle, bool exists) {
    pthread_mutex_lock(&disk_lock);
    struct disk *disk = &disks[fs];
    size_t at = seek(disk, handle), after = (disk->count - at) * sizeof handle;
    bool existed = at < disk->count && disk->handles[at] == handle;
    if (exists && !existed) {
        if ((disk->count & (disk->count - 1)) == 0) {
            disk->handles = realloc(disk->handles, (2 * disk->count + 1) * sizeof handle);
        }
        memmove(&disk->handles[at + 1], &disk->handles[at], after);
        disk->handles[at] = handle;
        disk->count++;
    } else if (existed && !exists) {
        memmove(&disk->handles[at], &disk->handles[at + 1], after - sizeof handle);
        disk->count--;
    }
    pthread_mutex_unlock(&disk_lock);
    return exists != existed;
}

static struct {
    uint64_t *position, *handles;
    int *count, tests;
} pending;

int trove_dspace_iterate_handles(int32_t fs, uint64_t *position, uint64_t *handles, int *count,
                                 int32_t flags, void *vtag, void *user, int64_t context,
                                 int64_t *operation) {
    assert(!flags && !vtag && !user && context == CONTEXT);
    pending.position = position;
    pending.handles = handles;
    pending.count = count;
    pending.tests = 0;
    *operation = fs;
    return 0;
}

int trove_dspace_test(int32_t fs, int64_t operation, int64_t context, int *completed, void *vtag,
                      void **user, int32_t *state, int wait_ms) {
    assert(operation == fs && context == CONTEXT && !vtag && !user && wait_ms > 0);
    *completed = pending.tests++ > 0;
    if (!*completed) {
        return 0;
    }
    const struct disk *disk = &disks[fs];
    size_t at = *pending.position == ORANGEFS_SCAN_START ? 0
                : *pending.position == ORANGEFS_SCAN_END ? disk->count
                                                         : seek(disk, *pending.position);
    int count = 0;
    if (pages_until_break == 0) {
        *pending.count = 0;
        *state = kind_of_break == 1 ? -ORANGEFS_EIO : 0;
        return kind_of_break == 0 ? -ORANGEFS_EIO : 1;
    }
    pages_until_break--;
    while (count < *pending.count && at < disk->count) {
        pending.handles[count++] = disk->handles[at++];
    }
    *pending.count = count;
    *pending.position = at < disk->count ? disk->handles[at] : ORANGEFS_SCAN_END;
    *state = 0;
    return 1;
}

int gossip_err(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    return 0;
}

static uint64_t create(int32_t fs, struct orangefs_extents wanted) {
    uint64_t handle =
        wanted.count ? trove_handle_alloc_from_range(fs, &wanted) : trove_handle_alloc(fs);
    if (handle && !set_object(fs, handle, true)) {
        fprintf(stderr, "handle %" PRIu64 " was given to a second object\n", handle);
        abort();
    }
    return handle;
}

// Its handle is freed even if it did not exist.
static void remove_object(int32_t fs, uint64_t handle) {
    set_object(fs, handle, false);
    trove_handle_free(fs, handle);
}

static void *churn(void *argument) {
    const uint64_t *fs_and_count = argument;
    for (uint64_t i = 0; i < fs_and_count[1]; i++) {
        uint64_t handle = create(fs_and_count[0], (struct orangefs_extents){0});
        assert(handle);
        if (i % 2) {
            remove_object(fs_and_count[0], handle);
        }
    }
    return NULL;
}

static const char *word(void) { return strtok(NULL, " \n"); }

// 0 at the end of the line.
static uint64_t number(void) {
    const char *text = word();
    return text ? strtoull(text, NULL, 10) : 0;
}

static void run(const char *command, uint64_t fs) {
    if (strcmp(command, "disk") == 0) {
        uint64_t first = number(), count = number(), step = number();
        while (count--) {
            set_object(fs, first + count * step, true);
        }
    } else if (strcmp(command, "break-scan") == 0) {
        pages_until_break = fs;
        kind_of_break = number();
    } else if (strcmp(command, "start") == 0) {
        struct timeval delay = {.tv_sec = (time_t)number()};
        trove_handle_mgmt_initialize();
        if (delay.tv_sec == -1) {
            trove_handle_mgmt_initialize();
        } else {
            trove_set_handle_timeout(fs, CONTEXT, &delay);
        }
        printf("%d", trove_set_handle_ranges(fs, CONTEXT, strtok(NULL, "\n")) == 0);
    } else if (strcmp(command, "create") == 0) {
        struct orangefs_extent extents[MAX_EXTENTS];
        struct orangefs_extents wanted = {0, extents};
        uint64_t count = number(), handle = 1;
        for (uint64_t first; (first = number());) {
            extents[wanted.count++] = (struct orangefs_extent){first, number()};
        }
        while (count-- && handle) {
            printf("%" PRIu64 " ", handle = create(fs, wanted));
        }
    } else if (strcmp(command, "force") == 0) {
        uint64_t handle = number();
        trove_handle_set_used(fs, handle);
        bool is_new = set_object(fs, handle, true);
        if (!is_new) {
            trove_handle_free(fs, handle);
        }
        printf("%d", is_new);
    } else if (strcmp(command, "remove") == 0) {
        for (uint64_t handle; (handle = number());) {
            remove_object(fs, handle);
        }
    } else if (strcmp(command, "churn") == 0) {
        uint64_t fs_and_count[] = {fs, number()};
        pthread_t other;
        pthread_create(&other, NULL, churn, fs_and_count);
        churn(fs_and_count);
        pthread_join(other, NULL);
    } else if (strcmp(command, "free-count") == 0) {
        uint64_t count;
        if (trove_handle_get_statistics(fs, &count) == 0) {
            printf("%" PRIu64, count);
        }
    } else {
        assert(strcmp(command, "stop") == 0);
        trove_handle_mgmt_finalize();
    }
}

int main(void) {
    char *line = NULL;
    for (size_t size = 0; getline(&line, &size, stdin) > 0; puts(""), fflush(stdout)) {
        const char *command = strtok(line, " \n");
        run(command, number());
    }
    free(line);
    return 0;
}

#include "scan.h"

#include <inttypes.h>

#include "orangefs.h"
#include "report.h"

enum {
    PAGE_HANDLES = 4096,
    // A page may be made longer by each of the two handles that are also positions, and by one
    // more to see that nothing follows.
    MAX_PAGE_HANDLES = PAGE_HANDLES + 3,
    WAIT_MS = 10,
};

struct page {
    uint64_t handles[MAX_PAGE_HANDLES], next;
    int count;
};

// Returns OrangeFS's error, which is negative, or else 0.
static int read_page(int32_t fs, int64_t context, uint64_t position, int size, struct page *page) {
    int64_t operation = 0;
    int32_t state = 0;
    int completed = 0;
    page->next = position;
    page->count = size;
    int result = trove_dspace_iterate_handles(fs, &page->next, page->handles, &page->count, 0, NULL,
                                              NULL, context, &operation);
    while (result == 0) {
        result = trove_dspace_test(fs, operation, context, &completed, NULL, NULL, &state, WAIT_MS);
    }
    return result < 0 ? result : state < 0 ? state : 0;
}

// After a full page, a position that says "start" or "end" may be the handle of the next object. So
// the page is read again with more room, until it is not full or ends somewhere else.
static bool read_unambiguous_page(int32_t fs, int64_t context, uint64_t position,
                                  struct page *page) {
    for (int size = PAGE_HANDLES; size <= MAX_PAGE_HANDLES; size++) {
        int error = read_page(fs, context, position, size, page);
        if (error) {
            report(fs, "the scan of its objects failed with error %d", error);
            return false;
        }
        bool is_handle = page->next != ORANGEFS_SCAN_START && page->next != ORANGEFS_SCAN_END;
        if (is_handle ? page->count > 0 && page->count <= size
                      : page->count < size && page->next == ORANGEFS_SCAN_END) {
            return true;
        }
    }
    report(fs, "the scan of its objects stopped before their end");
    return false;
}

bool scan_objects(int32_t fs, int64_t context, struct extents ranges, struct handle_set *objects) {
    struct page page = {.next = ORANGEFS_SCAN_START};
    while (page.next != ORANGEFS_SCAN_END) {
        if (!read_unambiguous_page(fs, context, page.next, &page)) {
            return false;
        }
        // That is how some of its databases say that they are empty.
        if (objects->count == 0 && page.count == 1 && page.handles[0] == 0) {
            return true;
        }
        for (int i = 0; i < page.count; i++) {
            uint64_t handle = page.handles[i];
            const char *fault = !extents_contain(ranges, handle) ? "is outside this server's ranges"
                                : handle_set_has(objects, handle)  ? "came twice in the scan"
                                : !handle_set_add(objects, handle) ? "found no memory"
                                                                   : NULL;
            if (fault) {
                report(fs, "object %" PRIu64 " %s", handle, fault);
                return false;
            }
        }
    }
    return true;
}

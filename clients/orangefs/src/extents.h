// Lists of extents that ascend and do not overlap.

#ifndef EXTENTS_H
#define EXTENTS_H

#include <trove_ledger.h>

enum { MAX_RANGES = 1024 };

// `items` is from malloc. A function that returns one with NULL there has run out of memory.
struct extents {
    trove_ledger_extent *items;
    size_t count;
};

// No handle is 0, so the inner loop also ends after the highest there is.
#define FOR_EACH_HANDLE(handle, list)                                                              \
    for (size_t index_ = 0; index_ < (list).count; index_++)                                       \
        for (uint64_t handle = (list).items[index_].first;                                         \
             handle && handle <= (list).items[index_].last; handle++)

// Reads ranges like "3-99,100-199", without joining neighbours. Returns what is wrong, or NULL.
const char *extents_parse(const char *text, struct extents *ranges);

bool extents_contain(struct extents list, uint64_t handle);

struct extents extents_without(struct extents list, struct extents others);

// The handles of both lists as grants of any generation, from malloc.
trove_ledger_grant *extents_as_grants(struct extents list, struct extents more);

#endif

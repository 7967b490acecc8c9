#include "extents.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

static int by_first(const void *left, const void *right) {
    const trove_ledger_extent *a = left, *b = right;
    return (a->first > b->first) - (a->first < b->first);
}

// As in OrangeFS, a leading zero means octal.
static bool read_number(const char **text, uint64_t *number) {
    char *end;
    *text += strspn(*text, " \t");
    errno = 0;
    *number = strtoull(*text, &end, 0);
    bool is_number = isdigit((unsigned char)**text) && errno == 0;
    *text = end + strspn(end, " \t");
    return is_number;
}

const char *extents_parse(const char *text, struct extents *ranges) {
    *ranges = (struct extents){malloc(MAX_RANGES * sizeof *ranges->items), 0};
    if (!ranges->items) {
        return "there is no memory for them";
    }
    while (*(text += strspn(text, ", \t"))) {
        trove_ledger_extent range;
        bool is_range = read_number(&text, &range.first);
        range.last = range.first;
        if (is_range && *text == '-') {
            text++;
            is_range = read_number(&text, &range.last);
        }
        if (!is_range || range.first > range.last) {
            return "write them like 3-99,100-199";
        } else if (range.first == 0) {
            return "0 is no handle; start them at 1 or more";
        } else if (ranges->count == MAX_RANGES) {
            return "there are more than 1,024";
        }
        ranges->items[ranges->count++] = range;
    }
    qsort(ranges->items, ranges->count, sizeof *ranges->items, by_first);
    for (size_t i = 1; i < ranges->count; i++) {
        if (ranges->items[i - 1].last >= ranges->items[i].first) {
            return "two of them overlap";
        }
    }
    return ranges->count ? NULL : "there are none";
}

static int against_handle(const void *key, const void *item) {
    const uint64_t *handle = key;
    const trove_ledger_extent *extent = item;
    return (*handle > extent->last) - (*handle < extent->first);
}

bool extents_contain(struct extents list, uint64_t handle) {
    return bsearch(&handle, list.items, list.count, sizeof *list.items, against_handle);
}

struct extents extents_without(struct extents list, struct extents others) {
    struct extents left = {calloc(list.count + others.count + 1, sizeof *left.items), 0};
    size_t next = 0;
    for (size_t i = 0; left.items && i < list.count; i++) {
        trove_ledger_extent rest = list.items[i];
        bool has_rest = true;
        while (has_rest && next < others.count && others.items[next].first <= rest.last) {
            trove_ledger_extent other = others.items[next];
            if (other.first > rest.first) {
                left.items[left.count++] = (trove_ledger_extent){rest.first, other.first - 1};
            }
            // One that reaches the end of this extent may cover the next too.
            has_rest = other.last < rest.last;
            next += has_rest;
            if (has_rest && other.last >= rest.first) {
                rest.first = other.last + 1;
            }
        }
        if (has_rest) {
            left.items[left.count++] = rest;
        }
    }
    return left;
}

trove_ledger_grant *extents_as_grants(struct extents list, struct extents more) {
    trove_ledger_grant *grants = calloc(list.count + more.count + 1, sizeof *grants);
    for (size_t i = 0; grants && i < list.count + more.count; i++) {
        trove_ledger_extent extent = i < list.count ? list.items[i] : more.items[i - list.count];
        grants[i] = (trove_ledger_grant){extent.first, extent.last, 0};
    }
    return grants;
}

#include "handle_set.h"

#include <stdlib.h>

enum { FIRST_CAPACITY = 16 };

// A slot with no bits is empty. Collisions take the next slot.
struct handle_slot {
    uint64_t block, bits;
};

static uint64_t bit_of(uint64_t handle) { return UINT64_C(1) << handle % 64; }

static size_t home_of(const struct handle_set *set, uint64_t block) {
    uint64_t hash = block * UINT64_C(0x9e3779b97f4a7c15);
    return (hash ^ hash >> 32) & (set->capacity - 1);
}

// The block's slot, or the empty one that it would take.
static struct handle_slot *slot_of(const struct handle_set *set, uint64_t block) {
    size_t at = home_of(set, block);
    while (set->slots[at].bits && set->slots[at].block != block) {
        at = (at + 1) & (set->capacity - 1);
    }
    return &set->slots[at];
}

static bool grow(struct handle_set *set) {
    struct handle_set larger = *set;
    larger.capacity = set->capacity ? 2 * set->capacity : FIRST_CAPACITY;
    larger.slots = calloc(larger.capacity, sizeof *larger.slots);
    if (!larger.slots) {
        return false;
    }
    for (size_t i = 0; i < set->capacity; i++) {
        if (set->slots[i].bits) {
            *slot_of(&larger, set->slots[i].block) = set->slots[i];
        }
    }
    free(set->slots);
    *set = larger;
    return true;
}

bool handle_set_has(const struct handle_set *set, uint64_t handle) {
    return set->count && slot_of(set, handle / 64)->bits & bit_of(handle);
}

bool handle_set_add(struct handle_set *set, uint64_t handle) {
    if (set->used_slots >= set->capacity / 4 * 3 && !grow(set)) {
        return false;
    }
    struct handle_slot *slot = slot_of(set, handle / 64);
    set->used_slots += !slot->bits;
    set->count += !(slot->bits & bit_of(handle));
    *slot = (struct handle_slot){handle / 64, slot->bits | bit_of(handle)};
    return true;
}

// Moves back the slots that a search would no longer reach past an empty one.
static void close_gap(struct handle_set *set, size_t gap) {
    size_t mask = set->capacity - 1;
    for (size_t at = (gap + 1) & mask; set->slots[at].bits; at = (at + 1) & mask) {
        if (((at - home_of(set, set->slots[at].block)) & mask) >= ((at - gap) & mask)) {
            set->slots[gap] = set->slots[at];
            set->slots[at].bits = 0;
            gap = at;
        }
    }
}

bool handle_set_remove(struct handle_set *set, uint64_t handle) {
    if (!handle_set_has(set, handle)) {
        return false;
    }
    struct handle_slot *slot = slot_of(set, handle / 64);
    slot->bits &= ~bit_of(handle);
    set->count--;
    if (!slot->bits) {
        set->used_slots--;
        close_gap(set, slot - set->slots);
    }
    return true;
}

static int ascending(const void *left, const void *right) {
    const uint64_t *a = left, *b = right;
    return (*a > *b) - (*a < *b);
}

struct extents handle_set_extents(const struct handle_set *set) {
    uint64_t *blocks = calloc(set->used_slots + 1, sizeof *blocks);
    size_t block_count = 0, runs = 0;
    for (size_t i = 0; blocks && i < set->capacity; i++) {
        uint64_t bits = set->slots[i].bits;
        if (bits) {
            blocks[block_count++] = set->slots[i].block;
            runs += __builtin_popcountll(bits & ~(bits << 1));
        }
    }
    struct extents list = {blocks ? calloc(runs + 1, sizeof *list.items) : NULL, 0};
    if (list.items) {
        qsort(blocks, block_count, sizeof *blocks, ascending);
    }
    for (size_t i = 0; list.items && i < block_count; i++) {
        for (uint64_t bits = slot_of(set, blocks[i])->bits; bits; bits &= bits - 1) {
            uint64_t handle = blocks[i] * 64 + __builtin_ctzll(bits);
            if (list.count == 0 || list.items[list.count - 1].last != handle - 1) {
                list.items[list.count++].first = handle;
            }
            list.items[list.count - 1].last = handle;
        }
    }
    free(blocks);
    return list;
}

void handle_set_clear(struct handle_set *set) {
    free(set->slots);
    *set = (struct handle_set){0};
}

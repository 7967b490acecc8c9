// A set of handles: a hash table of bitmaps, each for 64 neighbours. A handle with no neighbour
// takes 21 to 43 bytes, and one among many about half a byte.

#ifndef HANDLE_SET_H
#define HANDLE_SET_H

#include "extents.h"

// All zero is the empty set.
struct handle_set {
    struct handle_slot *slots;
    size_t capacity, used_slots;
    uint64_t count;
};

bool handle_set_has(const struct handle_set *set, uint64_t handle);

// Returns false only if there is no memory.
bool handle_set_add(struct handle_set *set, uint64_t handle);

// Returns whether it was there.
bool handle_set_remove(struct handle_set *set, uint64_t handle);

struct extents handle_set_extents(const struct handle_set *set);

void handle_set_clear(struct handle_set *set);

#endif

// Listing the objects on a server's disk.

#ifndef SCAN_H
#define SCAN_H

#include "handle_set.h"

// Adds every object of the file system to `objects`. Unless it is sure that it has seen them all,
// and that they lie in `ranges`, it reports why and returns false.
bool scan_objects(int32_t fs, int64_t context, struct extents ranges, struct handle_set *objects);

#endif

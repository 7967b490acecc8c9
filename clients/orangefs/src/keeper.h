// The thread that makes the calls which no request should wait for: it sends the queued frees,
// claims handles as they become free, restocks pools, and shows that the server is alive.

#ifndef KEEPER_H
#define KEEPER_H

#include "file_system.h"

// Returns NULL after a report.
struct keeper *keeper_start(struct file_system *fs);

// Sends the last frees and gives back the stock. What takes over 2 s is left to the next start.
void keeper_stop(struct keeper *keeper);

#endif

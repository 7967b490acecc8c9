// Messages for the operator, in the OrangeFS server's log.

#ifndef REPORT_H
#define REPORT_H

#include <stdint.h>

// Writes a line about a file system to the server's log.
void report(int32_t fs, const char *format, ...) __attribute__((format(printf, 2, 3)));

// The same, followed by why this thread's last call to the ledger failed.
void report_failure(int32_t fs, const char *what);

// For a start that has run out of memory.
void report_no_memory(int32_t fs);

// Sends the C library's own log there too.
void report_library_log(void);

#endif

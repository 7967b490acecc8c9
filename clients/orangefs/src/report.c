#include "report.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <syslog.h>
#include <trove_ledger.h>

#include "orangefs.h"

enum { MAX_LINE_BYTES = 1024 };

static void write_line(const char *line) {
    if (gossip_err) {
        gossip_err("trove-ledger: %s\n", line);
    } else {
        // A daemon's standard error leads nowhere.
        syslog(LOG_ERR, "trove-ledger: %s", line);
        fprintf(stderr, "trove-ledger: %s\n", line);
    }
}

void report(int32_t fs, const char *format, ...) {
    char line[MAX_LINE_BYTES];
    int length = snprintf(line, sizeof line, "file system %" PRId32 ": ", fs);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line + length, sizeof line - length, format, arguments);
    va_end(arguments);
    // Names and ranges come from the operator, and may hold control characters.
    for (char *at = line; *at; at++) {
        if ((unsigned char)*at < ' ' || *at == 0x7f) {
            *at = '?';
        }
    }
    write_line(line);
}

void report_failure(int32_t fs, const char *what) {
    report(fs, "%s: %s", what, trove_ledger_last_error()->message);
}

void report_no_memory(int32_t fs) { report(fs, "there is no memory to start it"); }

static void on_log(void *data, trove_ledger_log_level level, const char *message) {
    (void)data, (void)level;
    write_line(message);
}

void report_library_log(void) { trove_ledger_set_log(on_log, NULL); }

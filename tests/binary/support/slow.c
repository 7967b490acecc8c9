/* Preloaded into a process, this slows, holds or fails its syncs, slows its name look-ups, its
 * making of folders and its end, and resolves only addresses and the names that end in ".test".
 * The files of the folder $SLOW_SYSTEM say how, and are read at every call. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

static int read_setting(const char *name, char value[64]) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("SLOW_SYSTEM"), name);
    FILE *file = fopen(path, "r");
    if (!file) {
        return 0;
    }
    int found = fscanf(file, "%63s", value) == 1;
    fclose(file);
    return found;
}

static void pause_for(const char *name) {
    char millis[64];
    if (read_setting(name, millis)) {
        usleep(atoi(millis) * 1000);
    }
}

static int is_thread(const char *name) {
    char thread[16] = "";
    prctl(PR_GET_NAME, thread);
    return strcmp(thread, name) == 0;
}

/* While the setting "hold" is there, a sync waits, and leaves a file "held" to show that. The
 * witness's leaves none, since it comes by the clock and not from a call. */
static void before_sync(void) {
    char path[4096], value[64];
    pause_for("sync");
    while (read_setting("hold", value)) {
        snprintf(path, sizeof path, "%s/held", getenv("SLOW_SYSTEM"));
        if (!is_thread("witness")) {
            close(creat(path, 0600));
        }
        usleep(1000);
    }
}

/* A file with the setting "bad-file" in its name goes bad at an fdatasync, and stays so. */
static int is_bad_file(int file, int may_go_bad) {
    static _Atomic int is_bad;
    char name[64], link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return read_setting("bad-file", name) && readlink(link, path, sizeof path - 1) >= 0 &&
           strstr(basename(path), name) && (is_bad |= may_go_bad);
}

static int is_bad_thread(void) {
    char name[64];
    return read_setting("bad-thread", name) && is_thread(name);
}

static int sync_fails(int file, int may_go_bad) {
    int fails = is_bad_thread() || is_bad_file(file, may_go_bad);
    errno = EIO;
    return fails;
}

#define NEXT(function) ((__typeof__(function) *)dlsym(RTLD_NEXT, #function))

int fsync(int file) {
    before_sync();
    return sync_fails(file, 0) ? -1 : NEXT(fsync)(file);
}

int fdatasync(int file) {
    before_sync();
    return sync_fails(file, 1) ? -1 : NEXT(fdatasync)(file);
}

int mkdir(const char *path, mode_t mode) {
    pause_for("mkdir");
    int result = NEXT(mkdir)(path, mode), cause = errno;
    pause_for("mkdir");
    errno = cause;
    return result;
}

int raise(int signal) {
    pause_for("end");
    return NEXT(raise)(signal);
}

__attribute__((destructor)) static void at_exit(void) { pause_for("end"); }

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    char address[64];
    if (name && inet_pton(AF_INET, name, address) == 1) {
        return NEXT(getaddrinfo)(name, service, hints, found);
    }
    pause_for("look-up");
    if (!name || !strstr(name, ".test") || !read_setting(name, address)) {
        return EAI_NONAME;
    }
    return NEXT(getaddrinfo)(address, service, hints, found);
}

/* Preloaded into a process, this slows its syncs and name look-ups, and resolves the names that
 * end in ".test". The files of the folder $SLOW_SYSTEM say how, and are read at every call. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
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

#define NEXT(function) ((__typeof__(function) *)dlsym(RTLD_NEXT, #function))

int fsync(int file) {
    pause_for("sync");
    return NEXT(fsync)(file);
}

int fdatasync(int file) {
    pause_for("sync");
    return NEXT(fdatasync)(file);
}

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    char address[64];
    pause_for("look-up");
    if (!name || !strstr(name, ".test") || !read_setting(name, address)) {
        return EAI_NONAME;
    }
    return NEXT(getaddrinfo)(address, service, hints, found);
}

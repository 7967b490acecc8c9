// What OrangeFS's own tools cannot do, at least without its user-interface libraries.
//
//     client rm /ofs/NAME...     removes files from the root
//     client read HANDLE...      prints a line for each: how its file begins, or nothing

#include <pvfs2.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static PVFS_credential credential;

static void check(int error, const char *what) {
    if (error < 0) {
        PVFS_perror(what, error);
        exit(1);
    }
}

static void print_start(PVFS_object_ref file) {
    char text[64];
    PVFS_Request memory;
    PVFS_sysresp_io done;
    check(PVFS_Request_contiguous(sizeof text, PVFS_BYTE, &memory), "request");
    int error = PVFS_sys_read(file, PVFS_BYTE, 0, text, memory, &credential, &done, NULL);
    printf("%.*s\n", error < 0 ? 0 : (int)done.total_completed, text);
}

int main(int argc, char **argv) {
    PVFS_fs_id fs;
    PVFS_sysresp_lookup root;
    char path[PVFS_NAME_MAX];
    check(PVFS_util_init_defaults(), "start");
    check(PVFS_util_resolve("/ofs", &fs, path, sizeof path), "/ofs");
    check(PVFS_util_gen_credential_defaults(&credential), "credential");
    check(PVFS_sys_lookup(fs, "/", &credential, &root, PVFS2_LOOKUP_LINK_FOLLOW, NULL), "root");
    for (int i = 2; i < argc; i++) {
        if (strcmp(argv[1], "rm") == 0) {
            check(PVFS_sys_remove(argv[i] + strlen("/ofs/"), root.ref, &credential, NULL), argv[i]);
        } else {
            print_start((PVFS_object_ref){.handle = strtoull(argv[i], NULL, 10), .fs_id = fs});
        }
    }
    return 0;
}

/* Preloaded into a daemon, this gives its recordings a disk that misbehaves as the files in $FAULTY_DISK say:
 *   stall   writes and syncs hang while it exists
 *   error   they fail with EIO
 *   free    its size is the free space
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <unistd.h>

static long long size_of(const char *name) {
    char path[PATH_MAX];
    struct stat state;
    snprintf(path, sizeof path, "%s/%s", getenv("FAULTY_DISK"), name);
    return stat(path, &state) ? -1 : state.st_size;
}

static int fails(int descriptor) {
    char link[32], path[PATH_MAX];
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    ssize_t length = readlink(link, path, sizeof path);
    if (length < 5 || memcmp(path + length - 5, ".mcap", 5)) return 0;
    while (size_of("stall") >= 0) usleep(10000);
    return errno = size_of("error") >= 0 ? EIO : 0;
}

ssize_t write(int descriptor, const void *data, size_t size) {
    return fails(descriptor) ? -1 : syscall(SYS_write, descriptor, data, size);
}

int fsync(int descriptor) {
    return fails(descriptor) ? -1 : syscall(SYS_fsync, descriptor);
}

int statvfs64(const char *path, struct statvfs64 *state) {
    int (*real)(const char *, struct statvfs64 *) = dlsym(RTLD_NEXT, "statvfs64");
    long long free_bytes = size_of("free");
    int failed = real(path, state);
    if (!failed && free_bytes >= 0) state->f_bavail = state->f_bfree = free_bytes / state->f_frsize;
    return failed;
}

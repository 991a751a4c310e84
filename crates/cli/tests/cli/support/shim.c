// Preloaded into the binary, this makes the host misbehave as each SHIM_ variable asks.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

int flock(int file, int operation) {
    if (!getenv("SHIM_NO_LOCKS")) return REAL(flock)(file, operation);
    errno = ENOSYS;
    return -1;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = REAL(clock_gettime)(clock, now);
    const char *days = getenv("SHIM_DAYS");
    if (days && clock == CLOCK_REALTIME) now->tv_sec += atol(days) * 24 * 3600;
    return result;
}

// Every name has this address first, and then 127.0.0.1.
int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints,
                struct addrinfo **found) {
    const char *first = getenv("SHIM_FIRST_ADDRESS");
    int result = REAL(getaddrinfo)(first ? first : name, port, hints, found);
    if (!first || result != 0) return result;
    return REAL(getaddrinfo)("127.0.0.1", port, hints, &(*found)->ai_next);
}

int fsync(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (getenv("SHIM_SHOW_SYNCS") && readlink(link, path, sizeof path - 1) > 0)
        fprintf(stderr, "synced %s\n", path);
    return REAL(fsync)(file);
}

// Files have no time of birth, as on ext4 with 128-byte inodes.
int statx(int folder, const char *path, int flags, unsigned mask, struct statx *found) {
    int result = REAL(statx)(folder, path, flags, mask, found);
    if (result != 0 || !getenv("SHIM_NO_BIRTH")) return result;
    found->stx_mask &= ~STATX_BTIME;
    found->stx_btime = (struct statx_timestamp){0};
    return 0;
}

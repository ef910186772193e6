/* Preloaded, it counts a program's allocations in the file that COUNTERS names. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *old, size_t size);

static long early, *allocations = &early;

__attribute__((constructor)) static void share(void)
{
    allocations = mmap(NULL, sizeof(long), PROT_WRITE, MAP_SHARED, open(getenv("COUNTERS"), O_RDWR), 0);
}

void *malloc(size_t size) { return ++*allocations, __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return ++*allocations, __libc_calloc(count, size); }
void *realloc(void *old, size_t size) { return ++*allocations, __libc_realloc(old, size); }

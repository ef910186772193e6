#include "check.h"

#include <dirent.h>
#include <time.h>

static struct test {
    const char *name, *needs;
    void (*run)(void);
} tests[256];
static int test_count;

void add_test(const char *name, const char *needs, void (*run)(void))
{
    tests[test_count++] = (struct test){name, needs, run};
}

void (*find_test(const char *name))(void)
{
    bool is_listing = name && !strcmp(name, "--list");

    for (int i = 0; name && i < test_count; i++) {
        if (is_listing)
            printf("%s %s\n", tests[i].name, tests[i].needs);
        else if (!strcmp(name, tests[i].name))
            return tests[i].run;
    }
    exit(!is_listing);
}

void check_equal(const char *file, int line, const char *what, long long got, long long wanted)
{
    char detail[80];

    snprintf(detail, sizeof detail, "got %lld, wanted %lld", got, wanted);
    if (got != wanted)
        fail(file, line, what, detail);
}

int open_descriptors(void)
{
    DIR *folder = opendir("/proc/self/fd");
    int total = 0;

    while (readdir(folder))
        total++;
    closedir(folder);
    return total;
}

long now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

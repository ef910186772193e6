/* Registering tests, and checking in them. */
#ifndef CHECK_H
#define CHECK_H

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* TEST(name, needs): `needs` lists what the transport must have. See tests/support/stacks.py. */
#define TEST(name, needs)                                                                          \
    static void name(void);                                                                        \
    __attribute__((constructor)) static void add_##name(void) { add_test(#name, needs, name); }    \
    static void name(void)
void add_test(const char *name, const char *needs, void (*run)(void));

/* Each program has its own, which also prints its state. */
_Noreturn void fail(const char *file, int line, const char *what, const char *detail);
void check_equal(const char *file, int line, const char *what, long long got, long long wanted);
#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition, ""))
#define EQUAL(got, wanted) check_equal(__FILE__, __LINE__, #got, (long long)(got), (long long)(wanted))
#define OK(call) EQUAL(call, 0)
#define SAME(got, wanted) (strcmp(got, wanted) ? fail(__FILE__, __LINE__, #got " is " #wanted, got) : (void)0)
#define HAS(got, part) (strstr(got, part) ? (void)0 : fail(__FILE__, __LINE__, #got " has " #part, got))

/* The test called `name`. For "--list", it prints them all and exits. */
void (*find_test(const char *name))(void);
int open_descriptors(void);
long now_ms(void);

#define MIB (1024 * 1024)

#endif

/* What the parts of tapscat share. */
#ifndef TAPSCAT_H
#define TAPSCAT_H

#define _GNU_SOURCE
#include <stdbool.h>
#include <stdio.h>
#include <taps.h>

enum { EXIT_USAGE = 2 };

struct options {
    const char *host; /* NULL for a listener on every address */
    const char *service;
    uint16_t port;
    bool listen, verbose, quiet, explain, show_properties;
    bool lines, only_connects, keeps_listening, avoids_half_close;
    long wait_ms; /* -1 if not given */
};

/* options.c: parses the command line and sets the flow's properties, or exits. */
struct options parse_options(int argc, char **argv, struct taps_ctx *ctx, struct taps_flow *flow);

/* operands.c: finds the host and port among the arguments that are no options, or exits. */
struct address_options {
    int family; /* AF_UNSPEC, AF_INET, AF_INET6 or AF_UNIX */
    bool is_numeric;
    const char *port; /* from -p */
};
void parse_operands(int count, char **operands, const struct address_options *given, struct options *options,
                    struct taps_ctx *ctx, struct taps_flow *flow);
bool is_number(const char *text);

/* settings.c: each of these exits if it fails. */
void wrong_usage(const char *format, ...) __attribute__((format(printf, 1, 2), noreturn));
void check(struct taps_ctx *ctx, taps_error_code status);
void set_properties(struct taps_ctx *ctx, struct taps_flow *flow, const char *json);
void set_text(struct taps_ctx *ctx, struct taps_flow *flow, const char *name, const char *text);
void set_number(struct taps_ctx *ctx, struct taps_flow *flow, const char *name, long number);
void load_plugin(struct taps_ctx *ctx, const char *name);

/* relay.c: copies between the flow and standard input and output. */
void relay_start(struct taps_flow_operations *ops, const struct options *options);
/* Returns whether everything was passed on. */
bool relay_finish(struct taps_flow_operations *ops);
bool relay_has_lost_output(void);

/* report.c: what goes to standard error. */
void complain(const char *format, ...) __attribute__((format(printf, 1, 2)));
char *text_property(struct taps_ctx *ctx, struct taps_flow *flow, const char *name);
int64_t number_property(struct taps_ctx *ctx, struct taps_flow *flow, const char *name);
void report_start(struct taps_flow_operations *ops, const struct options *options);
void report_finish(struct taps_flow_operations *ops, const struct options *options);

/* explain.c: draws the race. */
void explain(struct taps_ctx *ctx, struct taps_flow *flow);

/* json.c: walks the library's own JSON in place. Each takes and may return NULL. */
const char *json_member(const char *object, const char *name);
const char *json_first(const char *array);
const char *json_next(const char *item);
/* A string's text, in one of a few buffers that are reused in turn; "" for any other value. */
const char *json_text(const char *value);
/* -1 for anything but a number. */
double json_number(const char *value);

#endif

/* Draws the "explanation" property as a timeline. */
#include "tapscat.h"

#include <stdlib.h>
#include <string.h>

enum { BAR = 24, LABEL = 160 };

static const char *text(const char *object, const char *name)
{
    return json_text(json_member(object, name));
}

static void label_of(const char *row, char *label)
{
    const char *path = json_member(row, "path");
    const char *way = path && *path == '{' ? text(path, "id") : text(row, "interface");

    if (json_member(row, "name"))
        snprintf(label, LABEL, "%s %s", text(row, "type"), text(row, "name"));
    else
        snprintf(label, LABEL, "%s %s%s%s%s%s", text(row, "stack"), text(row, "target"),
                 *text(row, "target") ? " through " : "", text(row, "remote"),
                 *way ? " via " : "", way);
}

static void print_result(const char *row)
{
    const char *answers = json_member(row, "answers");

    fputs(text(row, "state"), stderr);
    if (*text(row, "cause"))
        fprintf(stderr, "%s%s", answers ? "" : ": ", text(row, "cause"));
    else if (answers && !json_first(answers))
        fputs(*answers == '[' ? "no records" : "no answer", stderr);
    for (const char *answer = json_first(answers); answer; answer = json_next(answer))
        fprintf(stderr, "%s%s", json_text(answer), json_next(answer) ? ", " : "");
    if (answers && strcmp(text(row, "source"), "DNS"))
        fprintf(stderr, " (%s)", text(row, "source"));
    if (*text(row, "cached"))
        fprintf(stderr, " (%s recently)", text(row, "cached"));
    fputc('\n', stderr);
}

static void print_row(const char *row, int width, double total)
{
    char label[LABEL], bar[BAR + 1];
    double start = json_number(json_member(row, "startedMs"));
    double end = json_number(json_member(row, "endedMs"));
    const char *state = text(row, "state");

    label_of(row, label);
    memset(bar, ' ', BAR);
    bar[BAR] = '\0';
    if (start < 0) {
        fprintf(stderr, "  %-*s |%s| %18s  ", width, label, bar, "");
    } else {
        end = end < 0 ? total : end;
        int from = (int)(start / total * (BAR - 1)), to = (int)(end / total * (BAR - 1));
        memset(bar + from, '=', (size_t)(to - from + 1));
        bar[to] = !strcmp(state, "won") ? '*' : *text(row, "cause") ? 'x' : '=';
        fprintf(stderr, "  %-*s |%s| %7.1f-%-7.1f ms  ", width, label, bar, start, end);
    }
    print_result(row);
}

void explain(struct taps_ctx *ctx, struct taps_flow *flow)
{
    char *json = text_property(ctx, flow, "explanation"), label[LABEL];
    const char *lists[] = {json_member(json, "lookups"), json_member(json, "candidates")}, *row;
    double total = 0.001;
    int width = 0;

    for (int i = 0; i < 2; i++)
        for (row = json_first(lists[i]); row; row = json_next(row)) {
            const char *times[] = {json_member(row, "startedMs"), json_member(row, "endedMs")};
            for (int t = 0; t < 2; t++)
                total = json_number(times[t]) > total ? json_number(times[t]) : total;
            label_of(row, label);
            width = (int)strlen(label) > width ? (int)strlen(label) : width;
        }
    for (row = json_first(json_member(json, "policy")); row; row = json_next(row))
        fprintf(stderr, "  policy: %s %s\n", text(row, "rule"), text(row, "effect"));
    if (*text(json, "proxy"))
        fprintf(stderr, "  proxy: %s\n", text(json, "proxy"));
    for (row = json_first(json_member(json, "excluded")); row; row = json_next(row))
        fprintf(stderr, "  excluded: %s %s\n", text(row, "transport"), text(row, "reason"));
    for (row = json_first(json_member(json, "ineffective")); row; row = json_next(row))
        fprintf(stderr, "  no effect: %s, as %s\n", text(row, "property"), text(row, "reason"));
    for (int i = 0; i < 2; i++)
        for (row = json_first(lists[i]); row; row = json_next(row))
            print_row(row, width, total);
    free(json);
}

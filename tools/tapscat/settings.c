/* Giving the library what the command line says. */
#include "tapscat.h"

#include <dlfcn.h>
#include <limits.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

void wrong_usage(const char *format, ...)
{
    char problem[512];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(problem, sizeof problem, format, arguments);
    va_end(arguments);
    complain("%s\nTry 'tapscat --help'.", problem);
    exit(EXIT_USAGE);
}

void check(struct taps_ctx *ctx, taps_error_code status)
{
    if (status) {
        complain("%s", taps_last_error(ctx));
        exit(EXIT_USAGE);
    }
}

void set_properties(struct taps_ctx *ctx, struct taps_flow *flow, const char *json)
{
    check(ctx, taps_set_property(ctx, flow, json));
}

void set_text(struct taps_ctx *ctx, struct taps_flow *flow, const char *name, const char *text)
{
    char json[6 * PATH_MAX + 64], *end = json + sprintf(json, "{\"%s\": \"", name);

    if (strlen(text) >= PATH_MAX)
        wrong_usage("a path or URL is too long");
    for (const unsigned char *at = (const unsigned char *)text; *at; at++)
        end += sprintf(end, *at < ' ' || *at == '"' || *at == '\\' ? "\\u%04x" : "%c", *at);
    strcpy(end, "\"}");
    set_properties(ctx, flow, json);
}

void set_number(struct taps_ctx *ctx, struct taps_flow *flow, const char *name, long number)
{
    char json[96];

    snprintf(json, sizeof json, "{\"%s\": %ld}", name, number);
    set_properties(ctx, flow, json);
}

/* A name with no slash is that of an installed plug-in, which lies in the folder "taps" beside the library. */
void load_plugin(struct taps_ctx *ctx, const char *name)
{
    taps_error_code (*add_transport)(struct taps_ctx *);
    char path[PATH_MAX];
    Dl_info library;

    if (!strchr(name, '/') && strstr(name, ".so"))
        wrong_usage("--plugin takes a name, such as scion, or a path with a slash, such as ./%s", name);
    if (!strchr(name, '/') && dladdr(taps_version(), &library) && strchr(library.dli_fname, '/')) {
        int folder = (int)(strrchr(library.dli_fname, '/') - library.dli_fname);
        snprintf(path, sizeof path, "%.*s/taps/%s.so", folder, library.dli_fname, name);
        name = path;
    }
    void *plugin = dlopen(name, RTLD_NOW);
    if (!plugin || !(*(void **)&add_transport = dlsym(plugin, "add_transport")))
        wrong_usage("cannot load the plug-in: %s", dlerror());
    check(ctx, add_transport(ctx));
}

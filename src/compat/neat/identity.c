/* A listener's certificate, whose files need not exist until a client comes. */
#include <stdlib.h>
#include <string.h>

#include "layer.h"

enum { LONGEST_FILE = 1 << 20 };

neat_error_code neat_secure_identity(struct neat_ctx *ctx, struct neat_flow *flow, const char *filename,
                                     int pemType)
{
    if (!is_usable(ctx, flow) || !filename || pemType < NEAT_CERT_NONE || pemType > NEAT_CERT_KEY_PEM)
        return NEAT_ERROR_BAD_ARGUMENT;
    if (pemType == NEAT_CERT_NONE)
        return NEAT_OK;
    char *copy = strdup(filename);
    if (!copy)
        return NEAT_ERROR_OUT_OF_MEMORY;
    free(flow->identity[pemType]);
    flow->identity[pemType] = copy;
    return NEAT_OK;
}

static bool append_file(struct text *pem, const char *path)
{
    FILE *file = fopen(path, "re");
    if (!file) {
        log_say(TAPS_LOG_WARNING, "cannot read the identity %s: %s", path, strerror(errno));
        return false;
    }
    char block[4096];
    size_t total = 0;
    for (size_t length; total < LONGEST_FILE && (length = fread(block, 1, sizeof block, file)); total += length)
        text_add(pem, "%.*s", (int)length, block);
    text_add(pem, "\n");
    fclose(file);
    return true;
}

/* The chain and the key, for the caller to free; NULL if a file is missing. */
static char *read_identity(const struct neat_flow *listener)
{
    struct text pem = {0};
    char *const *files = listener->identity;
    bool is_whole = false;
    if (files[NEAT_CERT_KEY_PEM])
        is_whole = append_file(&pem, files[NEAT_CERT_KEY_PEM]);
    else if (files[NEAT_CERT_PEM] && files[NEAT_KEY_PEM])
        is_whole = append_file(&pem, files[NEAT_CERT_PEM]) && append_file(&pem, files[NEAT_KEY_PEM]);
    else
        log_say(TAPS_LOG_WARNING, "port %u has no certificate and key; call neat_secure_identity", listener->port);
    if (is_whole)
        return pem.bytes;
    free(pem.bytes);
    return NULL;
}

static void answer_from_files(struct taps_flow_operations *ops, uint64_t question, const char *server_name)
{
    struct neat_flow *listener = ops->userData;
    (void)server_name;
    /* A listener that was let go of has no userData. */
    char *pem = listener ? read_identity(listener) : NULL;
    if (host_check(host_of(ops->ctx), taps_answer_identity(ops->ctx, question, pem)) != TAPS_OK)
        taps_answer_identity(ops->ctx, question, NULL);
    free(pem);
}

taps_error_code identity_apply(struct neat_flow *listener)
{
    struct host *host = &listener->ctx->host;
    char *pem = read_identity(listener);
    int kind = TAPS_CERT_KEY_PEM | TAPS_PEM_TEXT;
    bool is_loaded = pem && host_check(host, taps_secure_identity(host->taps, listener->native, pem, kind)) == TAPS_OK;
    free(pem);
    return is_loaded ? TAPS_OK : taps_set_security_callbacks(host->taps, listener->native, NULL, answer_from_files);
}

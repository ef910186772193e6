/* Security parameters. */
#include "values.h"

static int append(struct strings *list, const char *string)
{
    char **grown = realloc(list->items, (list->count + 1) * sizeof *grown);
    if (!grown)
        return -ENOMEM;
    list->items = grown;
    grown[list->count] = NULL;
    int result = replace_string(&grown[list->count], string);
    list->count += !result;
    return result;
}

static void clear(struct strings *list)
{
    while (list->count)
        free(list->items[--list->count]);
    free(list->items);
    list->items = NULL;
}

static const char *item(const struct strings *list, size_t index)
{
    return index < list->count ? list->items[index] : NULL;
}

ct_security_parameters_t *ct_security_parameters_new(void)
{
    return calloc(1, sizeof(ct_security_parameters_t));
}

static void forget_ticket_key(ct_security_parameters_t *sec)
{
    if (sec->ticket_key)
        explicit_bzero(sec->ticket_key, sec->ticket_key_length);
    free(sec->ticket_key);
}

void ct_security_parameters_free(ct_security_parameters_t *sec)
{
    if (!sec)
        return;
    clear(&sec->server_files);
    clear(&sec->client_files);
    clear(&sec->alpns);
    free(sec->server_name);
    free(sec->ticket_store);
    free(sec->trust_anchors);
    forget_ticket_key(sec);
    free(sec);
}

int ct_security_parameters_set_verification(ct_security_parameters_t *sec, bool verify, const char *trust_anchors)
{
    int result = sec ? replace_string(&sec->trust_anchors, trust_anchors) : -EINVAL;
    if (!result)
        sec->skips_verification = !verify;
    return result;
}

static int add_files(struct strings *files, const char *cert_file, const char *key_file)
{
    int result = append(files, cert_file);
    if (!result && (result = append(files, key_file)))
        free(files->items[--files->count]);
    return result;
}

#define CERTIFICATE_CALLS(end)                                                                     \
    int ct_security_parameters_add_##end##_certificate(ct_security_parameters_t *sec,              \
                                                       const char *cert_file, const char *key_file) \
    {                                                                                              \
        return sec && cert_file ? add_files(&sec->end##_files, cert_file, key_file) : -EINVAL;     \
    }                                                                                              \
    size_t ct_security_parameters_get_##end##_certificate_count(const ct_security_parameters_t *sec) \
    {                                                                                              \
        return sec ? sec->end##_files.count / 2 : 0;                                               \
    }                                                                                              \
    const char *ct_security_parameters_get_##end##_certificate_file(                               \
        const ct_security_parameters_t *sec, size_t index)                                         \
    {                                                                                              \
        return sec ? item(&sec->end##_files, 2 * index) : NULL;                                    \
    }                                                                                              \
    const char *ct_security_parameters_get_##end##_certificate_key_file(                           \
        const ct_security_parameters_t *sec, size_t index)                                         \
    {                                                                                              \
        return sec ? item(&sec->end##_files, 2 * index + 1) : NULL;                                \
    }
CERTIFICATE_CALLS(server)
CERTIFICATE_CALLS(client)

int ct_security_parameters_add_alpn(ct_security_parameters_t *sec, const char *alpn)
{
    return sec && alpn ? append(&sec->alpns, alpn) : -EINVAL;
}

int ct_security_parameters_clear_alpn(ct_security_parameters_t *sec)
{
    if (!sec)
        return -EINVAL;
    clear(&sec->alpns);
    return 0;
}

const char *const *ct_security_parameters_get_alpns(const ct_security_parameters_t *sec, size_t *num_alpns)
{
    if (num_alpns)
        *num_alpns = sec ? sec->alpns.count : 0;
    return sec ? (const char *const *)sec->alpns.items : NULL;
}

int ct_security_parameters_set_server_name_identification(ct_security_parameters_t *sec, const char *sni)
{
    return sec ? replace_string(&sec->server_name, sni) : -EINVAL;
}

const char *ct_security_parameters_get_server_name_identification(const ct_security_parameters_t *sec)
{
    return sec ? sec->server_name : NULL;
}

int ct_security_parameters_set_ticket_store_path(ct_security_parameters_t *sec, const char *ticket_store_path)
{
    return sec ? replace_string(&sec->ticket_store, ticket_store_path) : -EINVAL;
}

const char *ct_security_parameters_get_ticket_store_path(const ct_security_parameters_t *sec)
{
    return sec ? sec->ticket_store : NULL;
}

int ct_security_parameters_set_session_ticket_encryption_key(ct_security_parameters_t *sec, const uint8_t *key,
                                                             size_t key_len)
{
    if (!sec || (!key && key_len))
        return -EINVAL;
    uint8_t *copy = key_len ? malloc(key_len) : NULL;
    if (key_len && !copy)
        return -ENOMEM;
    if (copy)
        memcpy(copy, key, key_len);
    forget_ticket_key(sec);
    sec->ticket_key = copy;
    sec->ticket_key_length = key_len;
    return 0;
}

const uint8_t *ct_security_parameters_get_session_ticket_encryption_key(const ct_security_parameters_t *sec,
                                                                        size_t *key_len)
{
    if (key_len)
        *key_len = sec ? sec->ticket_key_length : 0;
    return sec ? sec->ticket_key : NULL;
}

static bool copy_strings(struct strings *to, const struct strings *from)
{
    while (to->count < from->count && !append(to, from->items[to->count]))
        continue;
    return to->count == from->count;
}

ct_security_parameters_t *security_copy(const ct_security_parameters_t *from)
{
    ct_security_parameters_t *to = ct_security_parameters_new();
    if (to && copy_strings(&to->server_files, &from->server_files) &&
        copy_strings(&to->client_files, &from->client_files) && copy_strings(&to->alpns, &from->alpns) &&
        !replace_string(&to->server_name, from->server_name) &&
        !replace_string(&to->ticket_store, from->ticket_store) &&
        !ct_security_parameters_set_verification(to, !from->skips_verification, from->trust_anchors) &&
        !ct_security_parameters_set_session_ticket_encryption_key(to, from->ticket_key, from->ticket_key_length))
        return to;
    ct_security_parameters_free(to);
    return NULL;
}

/* Which of CTaps's three protocols fit the preferences, and in what order. */
#include "layer.h"

enum offer { NEVER, ON_REQUEST, ALWAYS };

/* In the order of equals. */
static const struct {
    const char *name;
    ct_protocol_enum_t protocol;
} protocols[] = {{"UDP", CT_PROTOCOL_UDP}, {"TCP", CT_PROTOCOL_TCP}, {"QUIC", CT_PROTOCOL_QUIC}};
enum { PROTOCOLS = 3 };

/* Preferences met count for more than any number of avoidances met; -1 if it does not fit. */
static int score(const ct_preconnection_t *preconnection, int protocol)
{
    const ct_transport_properties_t *wishes = preconnection->properties;
    if (protocols[protocol].protocol == CT_PROTOCOL_QUIC && !preconnection->security)
        return -1;
    const struct {
        ct_selection_preference_enum_t wish;
        enum offer offers[PROTOCOLS];
    } rows[] = {
        {wishes->reliability, {NEVER, ALWAYS, ALWAYS}},
        {wishes->preserve_order, {NEVER, ALWAYS, ALWAYS}},
        {wishes->congestion_control, {NEVER, ALWAYS, ALWAYS}},
        {wishes->preserve_msg_boundaries, {ALWAYS, NEVER, NEVER}},
        {wishes->multistreaming, {NEVER, NEVER, ALWAYS}},
        {wishes->per_msg_reliability, {NEVER, NEVER, ON_REQUEST}},
        {wishes->full_checksum_send, {ALWAYS, ALWAYS, ALWAYS}},
        {wishes->full_checksum_recv, {ALWAYS, ALWAYS, ALWAYS}},
        /* To CTaps, every protocol fits these three. */
        {wishes->keep_alive, {NEVER, ON_REQUEST, ON_REQUEST}},
        {wishes->soft_error_notify, {ON_REQUEST, NEVER, ON_REQUEST}},
        {wishes->active_read_before_send, {NEVER, ON_REQUEST, ON_REQUEST}},
    };
    const int count = (int)(sizeof rows / sizeof *rows) - (preconnection->is_strict ? 0 : 3);
    int total = 0;
    for (int i = 0; i < count; i++) {
        ct_selection_preference_enum_t wish = rows[i].wish;
        bool is_met = rows[i].offers[protocol] != (wish > NO_PREFERENCE ? NEVER : ALWAYS);
        if (!is_met && (wish == REQUIRE || wish == PROHIBIT))
            return -1;
        total += !is_met ? 0 : wish == PREFER ? count + 1 : wish == AVOID;
    }
    return total;
}

static int best_of(const int scores[PROTOCOLS])
{
    int best = 0;
    for (int i = 1; i < PROTOCOLS; i++)
        best = scores[i] > scores[best] ? i : best;
    return best;
}

ct_protocol_enum_t selection_best(const ct_preconnection_t *preconnection)
{
    int scores[PROTOCOLS];
    for (int i = 0; i < PROTOCOLS; i++)
        scores[i] = score(preconnection, i);
    return scores[best_of(scores)] < 0 ? CT_PROTOCOL_ERROR : protocols[best_of(scores)].protocol;
}

/* The scores of the protocols that one native flow can have. */
static void score_for_flow(const ct_preconnection_t *preconnection, int scores[PROTOCOLS])
{
    bool is_quic_only = preconnection->is_unprotected && preconnection->security;
    for (int i = 0; i < PROTOCOLS; i++)
        scores[i] = is_quic_only && protocols[i].protocol != CT_PROTOCOL_QUIC ? -1 : score(preconnection, i);
}

bool selection_fits(const ct_preconnection_t *preconnection)
{
    int scores[PROTOCOLS];
    score_for_flow(preconnection, scores);
    return scores[best_of(scores)] >= 0;
}

ct_protocol_enum_t selection_add(struct text *json, const ct_preconnection_t *preconnection, bool is_listener)
{
    int scores[PROTOCOLS];
    score_for_flow(preconnection, scores);
    ct_protocol_enum_t first = CT_PROTOCOL_ERROR;
    /* At precedence 1, policy may choose another. */
    text_add(json, "\"transport\": {\"precedence\": 1, \"value\": [");
    for (int round = 0; round < (is_listener ? 1 : PROTOCOLS); round++) {
        int best = best_of(scores);
        if (scores[best] < 0)
            break;
        scores[best] = -1;
        first = round ? first : protocols[best].protocol;
        text_separate(json);
        text_quote(json, protocols[best].name);
    }
    text_add(json, "]}");
    return first;
}

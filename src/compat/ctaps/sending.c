/* Sending messages, and reporting on them. */
#include <limits.h>

#include "layer.h"

static int at_most_int(uint64_t value)
{
    return value > INT_MAX ? INT_MAX : (int)value;
}

static taps_error_code write_natively(ct_connection_t *connection, const ct_message_t *message,
                                      const struct departure *departure)
{
    const ct_message_properties_t *properties = &departure->properties;
    bool is_unreliable = !properties->reliable && connection->group->properties->per_msg_reliability > NO_PREFERENCE;
    TAPS_OPTARGS_DECLARE(TAPS_OPTARGS_MAX);
    TAPS_OPTARG_INT(TAPS_TAG_CONTEXT, departure->number);
    /* Order is the default, which only reliable messages can keep. */
    if (!properties->ordered || (!is_unreliable && connection->is_up && connection->protocol != CT_PROTOCOL_UDP))
        TAPS_OPTARG_INT(TAPS_TAG_UNORDERED, !properties->ordered);
    TAPS_OPTARG_INT(TAPS_TAG_MSG_PRIORITY, at_most_int(properties->priority));
    /* A TCP peer on CTaps would close at a FIN, before it could answer. */
    if (properties->final && connection->protocol == CT_PROTOCOL_QUIC && connection->is_up)
        TAPS_OPTARG_INT(TAPS_TAG_FINAL, 1);
    if (properties->lifetime)
        TAPS_OPTARG_INT(TAPS_TAG_MSG_LIFETIME, at_most_int(properties->lifetime));
    if (properties->safely_replayable)
        TAPS_OPTARG_INT(TAPS_TAG_SAFELY_REPLAYABLE, 1);
    if (properties->checksum_len <= UINT16_MAX)
        TAPS_OPTARG_INT(TAPS_TAG_MSG_CHECKSUM_LEN, (int)properties->checksum_len);
    if (is_unreliable)
        TAPS_OPTARG_INT(TAPS_TAG_MSG_RELIABLE, 0);
    if (properties->capacity_profile != CT_CAPACITY_PROFILE_BEST_EFFORT)
        TAPS_OPTARG_STRING(TAPS_TAG_MSG_CAPACITY_PROFILE, capacity_profile_name(properties->capacity_profile));
    if (properties->no_fragmentation)
        TAPS_OPTARG_INT(TAPS_TAG_NO_FRAGMENTATION, 1);
    if (properties->no_segmentation)
        TAPS_OPTARG_INT(TAPS_TAG_NO_SEGMENTATION, 1);
    return taps_write(library.host.taps, connection->native, (const unsigned char *)message->content,
                      (uint32_t)message->length, TAPS_OPTARGS, TAPS_OPTARGS_COUNT);
}

static int transmit(ct_connection_t *connection, const ct_message_t *message, ct_message_properties_t properties)
{
    if (!connection->native || connection->is_ending)
        return -EPIPE;
    if (message->length > UINT32_MAX)
        return -EMSGSIZE;
    struct departure *departure = malloc(sizeof *departure);
    if (!departure)
        return -ENOMEM;
    *departure = (struct departure){.number = connection->next_number, .properties = properties};
    taps_error_code status = host_check(&library.host, write_natively(connection, message, departure));
    if (status != TAPS_OK) {
        free(departure);
        return errno_of(status);
    }
    TAILQ_INSERT_TAIL(&connection->unsent, departure, link);
    connection->next_number = (connection->next_number + 1) % INT_MAX;
    connection->has_sent = true;
    connection->has_sent_final |= properties.final;
    if (properties.final && connection->inbox.has_ended)
        set_ready(connection, true);
    return 0;
}

static ct_message_properties_t properties_of(const ct_message_context_t *context)
{
    return context ? context->properties : DEFAULT_MESSAGE_PROPERTIES;
}

static int take_encoded(ct_connection_t *connection, ct_message_t *message, ct_message_context_t *context)
{
    int result = message ? transmit(connection, message, properties_of(context)) : -EINVAL;
    ct_message_free(message);
    ct_message_context_free(context);
    connection->encoded++;
    if (connection->encoding) {
        if (--connection->encoding == 0 && connection->after_encoding)
            connection->after_encoding(connection);
        connection_release(connection);
    }
    return result;
}

static int encode(ct_connection_t *connection, const ct_message_t *message, ct_message_properties_t properties)
{
    ct_message_t *copy = ct_message_deep_copy(message);
    ct_message_context_t *context = ct_message_context_new();
    size_t encoded = connection->encoded;
    int result = -ENOMEM;
    /* The framer may answer later. */
    connection->holds++;
    connection->encoding++;
    if (copy && context) {
        context->properties = properties;
        library.depth++;
        result = connection->framer.encode_message(connection, copy, context, take_encoded);
        library.depth--;
    }
    if (result < 0 && connection->encoded == encoded) {
        ct_message_free(copy);
        take_encoded(connection, NULL, context);
    }
    return result < 0 ? result : 0;
}

int sending_send(ct_connection_t *connection, const ct_message_t *message, const ct_message_context_t *context)
{
    ct_message_properties_t properties = properties_of(context);
    connection->holds++;
    int result = (connection->framer.encode_message ? encode : transmit)(connection, message, properties);
    connection->is_sealed |= properties.final && !result;
    connection_release(connection);
    return result;
}

int ct_send_message_full(ct_connection_t *connection, const ct_message_t *message, const ct_message_context_t *context)
{
    if (!connection || !message)
        return -EINVAL;
    return ct_connection_can_send(connection) ? sending_send(connection, message, context) : -EPIPE;
}

int ct_send_message(ct_connection_t *connection, const ct_message_t *message)
{
    return ct_send_message_full(connection, message, NULL);
}

void sending_report(ct_connection_t *connection)
{
    const ct_connection_callbacks_t *callbacks = &connection->callbacks;
    for (struct departure *departure; connection->is_live && (departure = TAILQ_FIRST(&connection->sent));) {
        ct_message_context_t context = context_on(connection, departure->properties);
        int error = departure->error;
        TAILQ_REMOVE(&connection->sent, departure, link);
        free(departure);
        if (!error)
            CALL(callbacks->sent, connection, &context);
        else
            CALL(callbacks->send_error, connection, &context, error);
    }
}

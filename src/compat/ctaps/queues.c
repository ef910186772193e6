/* A connection's messages that wait: to be reported, or to be claimed by the program. */
#include "layer.h"

/* With this much unclaimed, reading pauses and the peer slows down. */
enum { LONGEST_BACKLOG = 4 << 20 };

ct_message_context_t context_on(ct_connection_t *connection, ct_message_properties_t properties)
{
    return (ct_message_context_t){.properties = properties, .local = &connection->local, .remote = &connection->remote};
}

bool has_room_to_receive(const ct_connection_t *connection)
{
    return connection->backlog + connection->inbox.size < LONGEST_BACKLOG && !connection->inbox.has_ended;
}

static size_t size_of(const struct arrival *arrival)
{
    return sizeof *arrival + sizeof *arrival->message + arrival->message->length;
}

void push_arrival(ct_connection_t *connection, struct arrival *arrival)
{
    STAILQ_INSERT_TAIL(&connection->arrivals, arrival, link);
    connection->backlog += size_of(arrival);
}

struct arrival *pop_arrival(ct_connection_t *connection)
{
    struct arrival *arrival = STAILQ_FIRST(&connection->arrivals);
    STAILQ_REMOVE_HEAD(&connection->arrivals, link);
    connection->backlog -= size_of(arrival);
    return arrival;
}

ct_receive_callbacks_t pop_request(ct_connection_t *connection)
{
    struct request *request = STAILQ_FIRST(&connection->requests);
    ct_receive_callbacks_t callbacks = request->callbacks;
    STAILQ_REMOVE_HEAD(&connection->requests, link);
    free(request);
    return callbacks;
}

void clear_arrivals(ct_connection_t *connection)
{
    inbox_clear(&connection->inbox);
    while (!STAILQ_EMPTY(&connection->requests))
        pop_request(connection);
    while (!STAILQ_EMPTY(&connection->arrivals)) {
        struct arrival *arrival = pop_arrival(connection);
        ct_message_free(arrival->message);
        free(arrival);
    }
}

void note_departure(ct_connection_t *connection, int number, int error)
{
    struct departure *departure = TAILQ_FIRST(&connection->unsent);
    while (departure && departure->number != number)
        departure = TAILQ_NEXT(departure, link);
    if (!departure)
        return;
    departure->error = error;
    TAILQ_REMOVE(&connection->unsent, departure, link);
    TAILQ_INSERT_TAIL(&connection->sent, departure, link);
}

void clear_departures(ct_connection_t *connection)
{
    TAILQ_CONCAT(&connection->sent, &connection->unsent, link);
    for (struct departure *departure; (departure = TAILQ_FIRST(&connection->sent)); free(departure))
        TAILQ_REMOVE(&connection->sent, departure, link);
}

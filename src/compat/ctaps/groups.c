/* Connection groups. */
#include <search.h>

#include "layer.h"

struct group *group_new(const ct_transport_properties_t *properties, const ct_connection_callbacks_t *callbacks)
{
    struct group *group = calloc(1, sizeof *group);
    if (!group || !(group->properties = properties_copy(properties))) {
        free(group);
        return NULL;
    }
    group->callbacks = *callbacks;
    TAILQ_INIT(&group->members);
    return group;
}

static int compare_ids(const void *a, const void *b)
{
    return strcmp(a, b);
}

void group_register(struct group *group, const char *id)
{
    if (*group->id)
        return;
    strcpy(group->id, id);
    tsearch(group, &library.groups, compare_ids);
}

struct group *group_find(const char *id)
{
    struct group **found = tfind(id, &library.groups, compare_ids);
    return found ? *found : NULL;
}

void group_free_if_empty(struct group *group)
{
    if (!group || !TAILQ_EMPTY(&group->members))
        return;
    if (*group->id)
        tdelete(group, &library.groups, compare_ids);
    ct_transport_properties_free(group->properties);
    free(group);
}

size_t ct_connection_get_total_num_grouped_connections(const ct_connection_t *connection)
{
    return connection ? connection->group->total - connection->group->freed : 0;
}

size_t ct_connection_get_num_open_grouped_connections(const ct_connection_t *connection)
{
    const ct_connection_t *member;
    size_t count = 0;
    if (connection)
        TAILQ_FOREACH(member, &connection->group->members, group_link)
            count += member->state != CT_CONN_STATE_CLOSED;
    return count;
}

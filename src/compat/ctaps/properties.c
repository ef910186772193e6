/* Transport properties. */
#include "values.h"

#define GETTER(type, name, initial)                                                                \
    type ct_transport_properties_get_##name(const ct_transport_properties_t *properties)           \
    {                                                                                              \
        return properties ? properties->name : initial;                                            \
    }
#define SETTER(type, name, initial)                                                                \
    void ct_transport_properties_set_##name(ct_transport_properties_t *properties, type value)     \
    {                                                                                              \
        if (properties)                                                                            \
            properties->name = value;                                                              \
    }
CT_TRANSPORT_PROPERTIES(GETTER)
CT_TRANSPORT_PROPERTIES(SETTER)
CT_READ_ONLY_PROPERTIES(GETTER)

static int prefer(struct named_preference **list, const char *name, ct_selection_preference_enum_t preference)
{
    if (!name || preference < PROHIBIT || preference > REQUIRE)
        return -EINVAL;
    while (*list && strcmp((*list)->name, name))
        list = &(*list)->next;
    if (!*list && !(*list = calloc(1, sizeof **list + strlen(name) + 1)))
        return -ENOMEM;
    strcpy((*list)->name, name);
    (*list)->preference = preference;
    return 0;
}

static ct_selection_preference_enum_t preference_for(const struct named_preference *list, const char *name)
{
    for (; list && name; list = list->next)
        if (!strcmp(list->name, name))
            return list->preference;
    return NO_PREFERENCE;
}

int ct_transport_properties_add_interface_preference(ct_transport_properties_t *properties, const char *value,
                                                     ct_selection_preference_enum_t preference)
{
    return properties ? prefer(&properties->interfaces, value, preference) : -EINVAL;
}

int ct_transport_properties_add_pvd_preference(ct_transport_properties_t *properties, const char *value,
                                               ct_selection_preference_enum_t preference)
{
    return properties ? prefer(&properties->pvds, value, preference) : -EINVAL;
}

ct_selection_preference_enum_t
ct_transport_properties_get_interface_preference(const ct_transport_properties_t *properties, const char *value)
{
    return preference_for(properties ? properties->interfaces : NULL, value);
}

ct_selection_preference_enum_t
ct_transport_properties_get_pvd_preference(const ct_transport_properties_t *properties, const char *value)
{
    return preference_for(properties ? properties->pvds : NULL, value);
}

ct_transport_properties_t *ct_transport_properties_new(void)
{
    ct_transport_properties_t *properties = malloc(sizeof *properties);
    if (properties)
        *properties = (ct_transport_properties_t){CT_TRANSPORT_PROPERTIES(INITIAL)};
    return properties;
}

static void free_list(struct named_preference *list)
{
    for (struct named_preference *next; list; list = next) {
        next = list->next;
        free(list);
    }
}

void ct_transport_properties_free(ct_transport_properties_t *properties)
{
    if (!properties)
        return;
    free_list(properties->interfaces);
    free_list(properties->pvds);
    free(properties);
}

static bool copy_list(struct named_preference **to, const struct named_preference *from)
{
    while (from && !prefer(to, from->name, from->preference))
        from = from->next;
    return !from;
}

ct_transport_properties_t *properties_copy(const ct_transport_properties_t *properties)
{
    ct_transport_properties_t *copy = ct_transport_properties_new();
    if (!copy || !properties)
        return copy;
    *copy = *properties;
    copy->interfaces = copy->pvds = NULL;
    if (copy_list(&copy->interfaces, properties->interfaces) && copy_list(&copy->pvds, properties->pvds))
        return copy;
    ct_transport_properties_free(copy);
    return NULL;
}

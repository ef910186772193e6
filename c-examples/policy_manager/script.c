#include "script.h"

#include <lauxlib.h>
#include <lualib.h>

lua_State *script_load(const char *path)
{
    lua_State *lua = luaL_newstate();

    if (!lua)
        return NULL;
    luaL_openlibs(lua);
    if (luaL_dofile(lua, path)) {
        fprintf(stderr, "%s\n", lua_tostring(lua, -1));
        lua_close(lua);
        return NULL;
    }
    return lua;
}

/* A list becomes a table, and a range nil. */
static void push_value(lua_State *lua, json_t *value)
{
    json_t *item;
    size_t place;

    if (json_is_string(value)) {
        lua_pushstring(lua, json_string_value(value));
    } else if (json_is_integer(value)) {
        lua_pushinteger(lua, json_integer_value(value));
    } else if (json_is_real(value)) {
        lua_pushnumber(lua, json_real_value(value));
    } else if (json_is_boolean(value)) {
        lua_pushboolean(lua, json_is_true(value));
    } else if (json_is_array(value) && lua_checkstack(lua, 2)) {
        lua_newtable(lua);
        json_array_foreach(value, place, item) {
            push_value(lua, item);
            lua_rawseti(lua, -2, (lua_Integer)place + 1);
        }
    } else {
        lua_pushnil(lua);
    }
}

/* The script sees each property as its bare value. */
static void add_properties(lua_State *lua, json_t *properties)
{
    const char *name;
    json_t *property;

    json_object_foreach(properties, name, property) {
        push_value(lua, json_object_get(property, "value"));
        lua_setfield(lua, -2, name);
    }
}

static json_t *to_properties(lua_State *lua)
{
    json_t *properties = json_object();

    for (lua_pushnil(lua); lua_next(lua, -2); lua_pop(lua, 1)) {
        json_t *value = lua_isboolean(lua, -1)             ? json_boolean(lua_toboolean(lua, -1))
                        : lua_isinteger(lua, -1)           ? json_integer(lua_tointeger(lua, -1))
                        : lua_type(lua, -1) == LUA_TNUMBER ? json_real(lua_tonumber(lua, -1))
                                                           : json_string(lua_tostring(lua, -1));
        json_t *property = json_pack("{s:o,s:i,s:i,s:b}", "value", value, "precedence", 1, "score", 0, "evaluated", 1);

        if (lua_type(lua, -2) == LUA_TSTRING)
            json_object_set(properties, lua_tostring(lua, -2), property);
        json_decref(property);
    }
    return properties;
}

/* Calls the function below the table on top of the stack, and leaves its result or its error. */
static int call(lua_State *lua)
{
    int failed = lua_pcall(lua, 1, 1, 0);

    if (failed)
        fprintf(stderr, "%s\n", lua_isstring(lua, -1) ? lua_tostring(lua, -1) : "the script failed");
    return !failed;
}

json_t *script_rank(lua_State *lua, json_t *request)
{
    json_t *reply = json_array(), *candidate;
    size_t place;

    lua_getglobal(lua, "rank");
    lua_newtable(lua);
    json_array_foreach(request, place, candidate) {
        lua_newtable(lua);
        add_properties(lua, candidate);
        lua_rawseti(lua, -2, (lua_Integer)place + 1);
    }
    if (call(lua) && lua_istable(lua, -1))
        for (lua_Integer next = 1; lua_rawgeti(lua, -1, next) == LUA_TTABLE; next++, lua_pop(lua, 1))
            json_array_append_new(reply, to_properties(lua));
    lua_settop(lua, 0);
    return reply;
}

void script_learn(lua_State *lua, json_t *report)
{
    json_t *node;
    size_t place;

    json_array_foreach(report, place, node) {
        if (lua_getglobal(lua, "learn") == LUA_TFUNCTION) {
            lua_newtable(lua);
            add_properties(lua, json_array_get(json_object_get(node, "match"), 0));
            add_properties(lua, json_object_get(node, "properties"));
            call(lua);
        }
        lua_settop(lua, 0);
    }
}

/* Runs the Lua script on the messages of NEAT's policy protocol. */
#include <jansson.h>
#include <lua.h>

/* Returns NULL, and says why on standard error, if the script cannot be run. */
lua_State *script_load(const char *path);

/* Calls rank(candidates) on a request, and returns the reply. */
json_t *script_rank(lua_State *lua, json_t *request);

/* Calls learn(outcome) on each node of a report. */
void script_learn(lua_State *lua, json_t *report);

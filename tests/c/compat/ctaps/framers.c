/* Framers. */
#include "scene.h"

static int add_semicolon(ct_connection_t *connection, ct_message_t *message, ct_message_context_t *context,
                         ct_framer_done_encoding_callback done)
{
    char text[64];

    if (!strcmp(ct_message_get_content(message), "bad"))
        return -EBADMSG;
    ct_message_set_content(message, text, (size_t)snprintf(text, sizeof text, "%s;", ct_message_get_content(message)));
    return done(connection, message, context);
}

static void split_at_semicolons(ct_connection_t *connection, ct_message_t *message, ct_message_context_t *context,
                                ct_framer_done_decoding_callback done)
{
    for (const char *at = ct_message_get_content(message), *end; (end = strchr(at, ';')); at = end + 1)
        done(connection, ct_message_new_with_content(at, (size_t)(end - at)), context);
    ct_message_free(message);
}

static void play_with(ct_framer_impl_t framer)
{
    ct_preconnection_t *preconnection = client_preconnection();

    start_listener();
    OK(ct_preconnection_set_framer(preconnection, &framer));
    OK(ct_preconnection_initiate(preconnection, &scene.callbacks));
    ct_preconnection_free(preconnection);
    ct_start_event_loop();
}

static void ask(ct_connection_t *connection)
{
    EQUAL(say(connection, "bad"), -EBADMSG);
    OK(say(connection, "ask"));
    hear(connection);
    hear(connection);
}

static void answer_twice(ct_connection_t *connection)
{
    if (ct_connection_is_server(connection))
        OK(say(connection, "a;b;"));
    if (ct_connection_is_server(connection) || marks('M') == 2)
        ct_connection_close(connection);
}

TEST(a_framer_rewrites_and_splits_messages, "TCP UDP QUIC")
{
    set_scene();
    scene.on_ready = ask, scene.on_received = hear, scene.on_message = answer_twice;
    play_with((ct_framer_impl_t){add_semicolon, split_at_semicolons});
    SAME(heard, "ask;|a|b|");
    EQUAL(marks('S'), 1);
}

static struct {
    ct_message_t *message;
    ct_message_context_t *context;
    ct_framer_done_encoding_callback done;
} kept;

static int keep_for_later(ct_connection_t *connection, ct_message_t *message, ct_message_context_t *context,
                          ct_framer_done_encoding_callback done)
{
    (void)connection;
    kept.message = message, kept.context = context, kept.done = done;
    return 0;
}

static void drop_first_byte(ct_connection_t *connection, ct_message_t *message, ct_message_context_t *context,
                            ct_framer_done_decoding_callback done)
{
    ct_message_set_content(message, ct_message_get_content(message) + 1, ct_message_get_length(message) - 1);
    done(connection, message, context);
}

static void say_and_hear(ct_connection_t *connection)
{
    OK(say(connection, ct_connection_is_client(connection) ? "delayed" : "#go"));
    hear(connection);
}

static void release_or_close(ct_connection_t *connection)
{
    if (ct_connection_is_client(connection))
        OK(kept.done(connection, kept.message, kept.context));
    ct_connection_close(connection);
}

TEST(a_framer_may_answer_later, "TCP")
{
    set_scene();
    scene.on_ready = scene.on_received = say_and_hear, scene.on_message = release_or_close;
    play_with((ct_framer_impl_t){keep_for_later, drop_first_byte});
    SAME(heard, "go|delayed|");
}

static void say_close_and_release(ct_connection_t *connection)
{
    OK(say_with(connection, "late", ct_message_context_set_final));
    EQUAL(say(connection, "later"), -EPIPE);
    ct_connection_close(connection);
    OK(kept.done(connection, kept.message, kept.context));
}

TEST(a_close_waits_for_the_framer, "TCP UDP QUIC")
{
    set_scene();
    scene.on_ready = say_close_and_release, scene.on_received = hear, scene.on_message = ct_connection_close;
    play_with((ct_framer_impl_t){keep_for_later, NULL});
    SAME(heard, "late|");
}

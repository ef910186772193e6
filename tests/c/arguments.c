/* Handles, pointers, tags, and the layouts that programs are compiled against. */
#include "harness.h"

#include <stddef.h>

#define BAD(call) EQUAL(call, TAPS_ERROR_BAD_ARGUMENT)

_Static_assert(sizeof(struct taps_flow_operations) == 224, "its size never changes");
_Static_assert(offsetof(struct taps_flow_operations, on_connected) == 32, "layout");
_Static_assert(offsetof(struct taps_flow_operations, on_close) == 96, "layout");
_Static_assert(offsetof(struct taps_flow_operations, on_local_candidate) == 152, "layout");
_Static_assert(sizeof(struct taps_tlv) == 16 && offsetof(struct taps_tlv, value) == 8, "layout");
_Static_assert(TAPS_ERROR_WOULD_BLOCK == 1 && TAPS_ERROR_OUT_OF_MEMORY == 10 && TAPS_ERROR_CLOSED == 13, "codes");

static void refuse_everything(struct taps_ctx *ctx, struct taps_flow *flow)
{
    struct taps_flow_operations ops = {0};
    unsigned char buffer[8];
    size_t size = sizeof buffer;
    uint32_t length;

    CHECK(!taps_copy_flow(ctx, flow));
    BAD(taps_set_operations(ctx, flow, &ops));
    BAD(taps_set_property(ctx, flow, "{}"));
    BAD(taps_get_property(ctx, flow, "port", buffer, &size));
    BAD(taps_open(ctx, flow, "127.0.0.1", 1, NULL, 0));
    BAD(taps_accept(ctx, flow, 0, NULL, 0));
    BAD(taps_read(ctx, flow, buffer, 8, &length, NULL, 0));
    BAD(taps_write(ctx, flow, (const unsigned char *)"x", 1, NULL, 0));
    BAD(taps_secure_identity(ctx, flow, "identity.pem", TAPS_CERT_KEY_PEM));
    BAD(taps_set_security_callbacks(ctx, flow, NULL, NULL));
    BAD(taps_change_timeout(ctx, flow, 1));
    BAD(taps_shutdown(ctx, flow));
    BAD(taps_close(ctx, flow));
    BAD(taps_abort(ctx, flow));
}

TEST(stale_foreign_and_null_handles_are_refused, "once")
{
    struct taps_flow *stale = taps_new_flow(client_ctx), *foreign = taps_new_flow(server_ctx);

    OK(taps_close(client_ctx, stale));
    struct taps_flow *same_slot = taps_new_flow(client_ctx);
    refuse_everything(client_ctx, stale);
    refuse_everything(client_ctx, foreign);
    refuse_everything(client_ctx, (struct taps_flow *)&stale);
    refuse_everything(NULL, same_slot);
    refuse_everything(client_ctx, NULL);
    HAS(taps_last_error(client_ctx), "NULL");
    OK(taps_close(client_ctx, same_slot));
}

TEST(null_pointers_are_refused, "once")
{
    uint32_t length;

    connect_pair("", "");
    BAD(taps_set_operations(client_ctx, client.flow, NULL));
    BAD(taps_set_property(client_ctx, client.flow, NULL));
    BAD(taps_load_properties(client_ctx, client.flow, NULL));
    BAD(taps_get_property(client_ctx, client.flow, "port", NULL, NULL));
    BAD(taps_open(client_ctx, taps_new_flow(client_ctx), NULL, 1, NULL, 0));
    BAD(taps_read(client_ctx, client.flow, NULL, 1, &length, NULL, 0));
    BAD(taps_read(client_ctx, client.flow, NULL, 0, NULL, NULL, 0));
    BAD(taps_write(client_ctx, client.flow, NULL, 1, NULL, 0));
    BAD(taps_write(client_ctx, client.flow, NULL, 0, NULL, 1));
    BAD(taps_get_stats(client_ctx, NULL));
    BAD(taps_post(NULL, NULL, NULL));
    BAD(taps_start_event_loop(NULL, TAPS_RUN_NOWAIT));
    CHECK(taps_get_backend_fd(NULL) == -1 && !taps_new_flow(NULL) && *taps_last_error(NULL));
    taps_stop_event_loop(NULL);
    taps_free_ctx(NULL);
}

TEST(ops_that_were_not_zeroed_are_refused, "once")
{
    struct taps_flow_operations ops;

    memset(&ops, 0xaa, sizeof ops);
    BAD(taps_set_operations(client_ctx, taps_new_flow(client_ctx), &ops));
    HAS(taps_last_error(client_ctx), "zero");
}

#define WRITE() taps_write(client_ctx, client.flow, (const unsigned char *)"x", 1, TAPS_OPTARGS, TAPS_OPTARG_COUNT)
#define REFUSED_BECAUSE(why) (BAD(WRITE()), HAS(taps_last_error(client_ctx), why), TAPS_OPTARGS_INIT())

TEST(bad_tags_are_refused_and_useless_ones_ignored, "ip")
{
    TAPS_OPTARGS_DECLARE(5);

    connect_pair("", "");
    TAPS_OPTARG_STRING(TAPS_TAG_STREAM_ID, "1");
    REFUSED_BECAUSE("TAPS_TAG_STREAM_ID must be an integer");
    TAPS_OPTARG_INT(TAPS_TAG_STREAM_ID, -1);
    REFUSED_BECAUSE("from 0 to 65535");
    TAPS_OPTARG_INT(999, 1);
    REFUSED_BECAUSE("999 is not a tag");
    TAPS_OPTARG_STRING(TAPS_TAG_CC_ALGORITHM, "reno");
    REFUSED_BECAUSE("does not take");
    TAPS_OPTARG_STRING(TAPS_TAG_DESTINATION_IP_ADDRESS, NULL);
    REFUSED_BECAUSE("NULL");
    TAPS_OPTARG_INT(TAPS_TAG_PARTIAL_RELIABILITY_VALUE, 1);
    REFUSED_BECAUSE("together");
    for (int i = 0; i < 6; i++)
        TAPS_OPTARG_INT(TAPS_TAG_CONTEXT, i);
    REFUSED_BECAUSE("TAPS_OPTARGS_DECLARE");
    TAPS_OPTARG_STRING(TAPS_TAG_DESTINATION_IP_ADDRESS, "127.0.0.2");
    EQUAL(WRITE(), TAPS_ERROR_UNABLE);

    TAPS_OPTARGS_INIT();
    TAPS_OPTARG_INT(TAPS_TAG_STREAM_ID, 0);
    TAPS_OPTARG_INT(TAPS_TAG_UNORDERED, 1);
    TAPS_OPTARG_INT(TAPS_TAG_PARTIAL_RELIABILITY_METHOD, 0);
    TAPS_OPTARG_INT(TAPS_TAG_PARTIAL_RELIABILITY_VALUE, 1000);
    TAPS_OPTARG_STRING(TAPS_TAG_DESTINATION_IP_ADDRESS, "127.0.0.1");
    OK(WRITE());
    server.ops->on_readable = consume;
    UNTIL(server.received);
    run_for(20);
    SAME(server.text, "x");
}

TEST(a_short_buffer_gives_the_size_needed, "once")
{
    char small[4] = "old";
    size_t size = sizeof small;

    prepare(&client, client_ctx, "{_real: 1.5}");
    EQUAL(taps_get_property(client_ctx, client.flow, "direction", small, &size), TAPS_ERROR_MESSAGE_TOO_BIG);
    EQUAL(size, sizeof "bidirectional");
    SAME(small, "old");
    double real;
    OK(taps_get_property(client_ctx, client.flow, "_real", &real, &size));
    CHECK(size == sizeof real && real == 1.5);
}

TEST(every_code_has_its_own_text_and_the_versions_agree, "once")
{
    char version[32];

    for (int a = -1; a <= TAPS_ERROR_CLOSED; a++)
        for (int b = -1; b < a; b++)
            CHECK(strcmp(taps_strerror(a), taps_strerror(b)));
    snprintf(version, sizeof version, "%d.%d.%d", TAPS_VERSION_MAJOR, TAPS_VERSION_MINOR, TAPS_VERSION_PATCH);
    CHECK(!strcmp(taps_version(), version));
}

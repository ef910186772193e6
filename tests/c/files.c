/* taps_write_file. */
#include "harness.h"

#include <fcntl.h>
#include <signal.h>
#include <unistd.h>

/* Its first `size` bytes are the pattern's. */
static int pattern_file(size_t size)
{
    FILE *file = fopen("file", "w");

    CHECK(file);
    for (size_t offset = 0; offset < size; offset++)
        putc(pattern(offset), file);
    CHECK(!fclose(file));
    return open("file", O_RDWR);
}

static taps_error_code write_file(int fd, uint64_t offset, uint64_t length)
{
    return taps_write_file(client_ctx, client.flow, fd, offset, length);
}

static void write_byte(size_t offset)
{
    OK(taps_write(client_ctx, client.flow, &(unsigned char){pattern(offset)}, 1, NULL, 0));
}

TEST(a_file_goes_in_order_with_other_writes_and_past_the_queue_limit, "stream")
{
    enum { MIDDLE = 3000001, SIZE = 5000000 };
    int fd = pattern_file(SIZE);

    start_listener("");
    open_client(&client, "{sendQueueLimit: 1000}");
    write_byte(0);
    OK(write_file(fd, 1, MIDDLE - 1));
    EQUAL(number(&client, "bytesQueued"), MIDDLE);
    UNTIL(accepted_count && client.ops);
    write_byte(MIDDLE);
    OK(write_file(fd, MIDDLE + 1, 0));
    OK(write_file(fd, MIDDLE + 1, SIZE - MIDDLE - 2));
    write_byte(SIZE - 1);
    EQUAL(lseek(fd, 0, SEEK_CUR), 0);
    CHECK(!close(fd) && !unlink("file"));
    OK(taps_close(client_ctx, client.flow));
    server.verify = true;
    start_reading(&server);
    UNTIL(client.closed && server.closed);
    EQUAL(server.received, SIZE);
    OK(client.status | server.status);
}

TEST(a_file_that_shrinks_fails_the_flow, "stream")
{
    int fd = pattern_file(0);

    connect_pair("", "");
    CHECK(!ftruncate(fd, 100 << 20));
    OK(write_file(fd, 0, 100 << 20));
    OK(taps_close(client_ctx, client.flow));
    CHECK(!ftruncate(fd, (20 << 20) + 1) && !close(fd));
    start_reading(&server);
    UNTIL(client.closed && server.closed);
    SAME(client.log, "EZ");
    EQUAL(client.status, TAPS_ERROR_IO);
    CHECK(strstr(client.cause, "the file has shrunk"));
    CHECK(!transport_has("resets") || (server.status && !count(&server, 'F')));
}

TEST(a_file_that_shrinks_after_it_was_taken_arrives_whole_or_fails_the_flow, "stream")
{
    enum { SIZE = 400000 };
    int fd = pattern_file(SIZE);

    connect_pair("", "");
    OK(write_file(fd, 0, SIZE));
    for (int i = 0; i < 100 && number(&client, "bytesQueued"); i++)
        run_for(1);
    CHECK(!ftruncate(fd, SIZE - 1000) && !close(fd));
    OK(taps_close(client_ctx, client.flow));
    run_for(1);
    server.verify = !client.closed;
    if (!server.closed)
        start_reading(&server);
    UNTIL(client.closed && server.closed);
    CHECK(client.status ? strstr(client.cause, "the file has shrunk") != NULL : server.received == SIZE);
}

TEST(a_file_that_cannot_be_read_fails_the_flow, "stream")
{
    int fd = open("/sys/class/net/lo/speed", O_RDONLY);

    CHECK(fd >= 0);
    connect_pair("", "");
    OK(write_file(fd, 0, 100));
    start_reading(&server);
    UNTIL(client.closed && server.closed);
    EQUAL(client.status, TAPS_ERROR_IO);
    CHECK(strstr(client.cause, "cannot read the file") && !close(fd));
    CHECK(!transport_has("resets") || (server.status && !count(&server, 'F')));
}

TEST(a_peer_that_leaves_during_a_file_raises_no_signal, "stream")
{
    int fd = pattern_file(0);

    signal(SIGPIPE, SIG_DFL);
    CHECK(!ftruncate(fd, 100 << 20));
    connect_pair("", "");
    OK(taps_shutdown(server_ctx, server.flow));
    OK(taps_abort(server_ctx, server.flow));
    while (!server.closed)
        OK(taps_start_event_loop(server_ctx, TAPS_RUN_NOWAIT));
    OK(write_file(fd, 0, 100 << 20));
    UNTIL(client.closed);
    CHECK(client.status && !close(fd));
}

TEST(a_file_needs_a_byte_stream, "messages")
{
    int fd = pattern_file(10);

    connect_pair("", "");
    EQUAL(write_file(fd, 0, 10), TAPS_ERROR_UNABLE);
    CHECK(strstr(taps_last_error(client_ctx), "byte stream") && !close(fd));
    exchange(&client, &server);
}

TEST(what_is_no_readable_part_of_a_file_is_refused, "once")
{
    int fd = pattern_file(10), ends[2];

    CHECK(!pipe(ends));
    connect_pair("", "");
    struct { int fd; uint64_t offset, length; const char *cause; } cases[] = {
        {-1, 0, 1, "not open for reading"},    {open("file", O_WRONLY), 0, 1, "not open for reading"},
        {ends[0], 0, 1, "not a regular file"}, {open(".", O_RDONLY), 0, 1, "not a regular file"},
        {fd, 5, 6, "the file's end, at 10"},   {fd, UINT64_MAX, 2, "the file's end, at 10"},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        EQUAL(write_file(cases[i].fd, cases[i].offset, cases[i].length), TAPS_ERROR_BAD_ARGUMENT);
        CHECK(strstr(taps_last_error(client_ctx), cases[i].cause));
    }
    CHECK(!close(cases[1].fd) && !close(cases[3].fd) && !close(ends[0]) && !close(ends[1]) && !close(fd));
    exchange(&client, &server);
}

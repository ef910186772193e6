/* The benchmarks' work on OpenSSL and epoll: TLS 1.3, X25519 and AES-128-GCM, without resumption.
 * echo-idle is echo, with the buffers of an idle connection released. */
#include "bench.h"

#include <openssl/ssl.h>
#include <openssl/x509v3.h>

static SSL_CTX *settings;
static SSL *sessions[1 << 16];
static struct sockaddr_in address;
static int epoll;
static bool is_bulk;

static SSL *attach(int fd)
{
    SSL *ssl = sessions[fd] = SSL_new(settings);

    MUST(ssl && SSL_set_fd(ssl, fd));
    if (is_bulk) {
        /* So that a system call moves several records. */
        BIO *gatherer = BIO_new(BIO_f_buffer());
        MUST(gatherer && BIO_set_write_buffer_size(gatherer, 2 * BUFFER));
        SSL_set0_wbio(ssl, BIO_push(gatherer, BIO_new_socket(fd, BIO_NOCLOSE)));
        SSL_set_default_read_buffer_len(ssl, BUFFER + 1024);
    }
    watch(epoll, EPOLL_CTL_ADD, fd, EPOLLIN);
    return ssl;
}

static void hang_up(int fd)
{
    SSL_shutdown(sessions[fd]);
    SSL_free(sessions[fd]);
    close(fd);
}

static void serve(int fd)
{
    SSL *ssl = sessions[fd];
    int length;

    while ((length = SSL_read(ssl, buffer, BUFFER)) > 0) {
        is_bulk ? count(length) : (void)SSL_write(ssl, buffer, length);
        if (!is_bulk && !SSL_has_pending(ssl))
            return;
    }
    if (SSL_get_error(ssl, length) != SSL_ERROR_WANT_READ)
        hang_up(fd);
}

/* On loopback the connection is there when connect returns. */
static SSL *dial(void)
{
    int fd = tcp_socket(is_bulk ? 0 : SOCK_NONBLOCK);

    MUST(!connect(fd, (struct sockaddr *)&address, sizeof address) || errno == EINPROGRESS);
    SSL *ssl = attach(fd);
    MUST(X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), "127.0.0.1"));
    int result = SSL_connect(ssl);
    MUST(result == 1 || SSL_get_error(ssl, result) == SSL_ERROR_WANT_READ);
    return ssl;
}

static void converse(int fd)
{
    SSL *ssl = sessions[fd];
    bool is_up = SSL_is_init_finished(ssl);
    int length = is_up ? SSL_read(ssl, buffer, BUFFER) : SSL_write(ssl, buffer, MESSAGE);

    MUST(length == MESSAGE || SSL_get_error(ssl, length) == SSL_ERROR_WANT_READ);
    if (is_up && length == MESSAGE)
        count(1), hang_up(fd), dial();
}

int main(int argc, char **argv)
{
    struct epoll_event events[1024];
    int listener = -1;

    begin(argc, argv);
    signal(SIGPIPE, SIG_IGN);
    address = server_address(), epoll = epoll_create1(0), is_bulk = is("bulk") || is("sink");
    MUST((settings = SSL_CTX_new(TLS_method())) && SSL_CTX_set_min_proto_version(settings, TLS1_3_VERSION));
    MUST(SSL_CTX_set1_groups_list(settings, "X25519") && SSL_CTX_set_ciphersuites(settings, "TLS_AES_128_GCM_SHA256"));
    SSL_CTX_set_read_ahead(settings, 1);
    if (is("echo-idle"))
        SSL_CTX_set_mode(settings, SSL_MODE_RELEASE_BUFFERS);
    SSL_CTX_set_session_cache_mode(settings, SSL_SESS_CACHE_OFF);
    if (strstr(work, "echo") || is("sink")) {
        MUST(SSL_CTX_set_num_tickets(settings, 0) && SSL_CTX_use_certificate_chain_file(settings, "identity.pem"));
        MUST(SSL_CTX_use_PrivateKey_file(settings, "identity.pem", SSL_FILETYPE_PEM));
        listener = tcp_socket(SOCK_NONBLOCK);
        MUST(!bind(listener, (struct sockaddr *)&address, sizeof address) && !listen(listener, 4096));
        watch(epoll, EPOLL_CTL_ADD, listener, EPOLLIN);
    } else {
        MUST(SSL_CTX_load_verify_file(settings, "ca.pem"));
        SSL_CTX_set_verify(settings, SSL_VERIFY_PEER, NULL);
        for (int i = 0; i < flows && !is_bulk; i++)
            dial();
    }
    announce("ready");
    if (is("bulk")) {
        SSL *ssl = dial();
        while (SSL_write(ssl, buffer, BUFFER) > 0 && BIO_flush(SSL_get_wbio(ssl)) > 0)
            continue;
        return 1;
    }
    for (;;) {
        for (int ready = epoll_wait(epoll, events, 1024, -1), i = 0; i < ready; i++) {
            int fd = events[i].data.fd;
            if (fd != listener)
                listener < 0 ? converse(fd) : serve(fd);
            else
                while ((fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK)) >= 0)
                    SSL_set_accept_state(attach(fd));
        }
    }
}

/* The command line. */
#include "tapscat.h"

#include <getopt.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

static const char usage[] =
    "usage: tapscat [OPTION]... HOST PORT\n"
    "       tapscat [OPTION]... --listen [ADDRESS] PORT\n"
    "       tapscat [OPTION]... [--listen] ./SOCKET\n"
    "\n"
    "Copies standard input to a flow, and the flow to standard output. It ends when\n"
    "both directions have ended. PORT is a number, a service such as \"http\", or an\n"
    "SRV service such as \"_imap._tcp\".\n"
    "\n"
    "  -l, --listen           accept one flow; with port 0, print the port chosen\n"
    "  -p, --properties JSON  set properties; later ones override earlier ones\n"
    "  -f, --file FILE        set properties from a file\n"
    "  -u, --udp              short for -p '{\"transport\": \"UDP\"}'\n"
    "  -s, --secure           require security, and verify the peer\n"
    "      --ca FILE          trust these roots; a listener then requires certificates\n"
    "      --cert FILE        our certificate chain, with its key unless --key is given\n"
    "      --key FILE         our private key\n"
    "      --insecure         encrypt, but accept any certificate\n"
    "      --proxy URL        connect through http://, socks5:// or socks5h://, or the\n"
    "                         proxy that the \"environment\" names\n"
    "      --lines            send each line as a message, and print each as a line\n"
    "  -w, --wait SECONDS     after the end of input, finish when the peer has been\n"
    "                         quiet this long (default for a datagram client: 1)\n"
    "      --explain          draw how the transport and address were chosen\n"
    "      --show-properties  print all properties as JSON, and exit\n"
    "      --transports       list the transports and their status as JSON, and exit\n"
    "  -v, --verbose          report the connection, and the totals at the end\n"
    "  -q, --quiet            show no progress on a terminal\n"
    "  -h, --help             print this help\n"
    "      --version          print the library's version\n"
    "\n"
    "Exit status: 0 if all data was delivered (datagrams: sent), 1 on a failure,\n"
    "2 on wrong usage.\n";

enum { EXPLAIN = 256, SHOW_PROPERTIES, VERSION, CA, CERT, KEY, INSECURE, LINES, TRANSPORTS, PROXY };

static const struct option long_options[] = {
    {"listen", no_argument, NULL, 'l'},
    {"properties", required_argument, NULL, 'p'},
    {"file", required_argument, NULL, 'f'},
    {"udp", no_argument, NULL, 'u'},
    {"secure", no_argument, NULL, 's'},
    {"ca", required_argument, NULL, CA},
    {"cert", required_argument, NULL, CERT},
    {"key", required_argument, NULL, KEY},
    {"insecure", no_argument, NULL, INSECURE},
    {"proxy", required_argument, NULL, PROXY},
    {"lines", no_argument, NULL, LINES},
    {"transports", no_argument, NULL, TRANSPORTS},
    {"wait", required_argument, NULL, 'w'},
    {"explain", no_argument, NULL, EXPLAIN},
    {"show-properties", no_argument, NULL, SHOW_PROPERTIES},
    {"verbose", no_argument, NULL, 'v'},
    {"quiet", no_argument, NULL, 'q'},
    {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, VERSION},
    {NULL, 0, NULL, 0},
};

static void wrong_usage(const char *problem)
{
    if (problem)
        complain("%s", problem);
    fputs("Try 'tapscat --help'.\n", stderr);
    exit(EXIT_USAGE);
}

static long parse_wait(const char *text)
{
    char *end;
    double seconds = strtod(text, &end);

    if (end == text || *end || !(seconds >= 0 && seconds <= 86400))
        wrong_usage("--wait takes seconds from 0 to 86400");
    return (long)(seconds * 1000);
}

static void parse_port(const char *text, struct options *options)
{
    char *end;
    long port = strtol(text, &end, 10);

    if (*end || end == text)
        options->service = text;
    else if (port < 0 || port > 65535)
        wrong_usage("a port is a number from 0 to 65535");
    else
        options->port = (uint16_t)port;
}

static void check(struct taps_ctx *ctx, taps_error_code status)
{
    if (status) {
        complain("%s", taps_last_error(ctx));
        exit(EXIT_USAGE);
    }
}

static taps_error_code set_text(struct taps_ctx *ctx, struct taps_flow *flow, const char *name, const char *text)
{
    char json[6 * PATH_MAX + 64], *end = json + sprintf(json, "{\"%s\": \"", name);

    if (strlen(text) >= PATH_MAX)
        wrong_usage("a path or URL is too long");
    for (const unsigned char *at = (const unsigned char *)text; *at; at++)
        end += sprintf(end, *at < ' ' || *at == '"' || *at == '\\' ? "\\u%04x" : "%c", *at);
    strcpy(end, "\"}");
    return taps_set_property(ctx, flow, json);
}

struct options parse_options(int argc, char **argv, struct taps_ctx *ctx, struct taps_flow *flow)
{
    struct options options = {.wait_ms = -1};
    const char *certificate = NULL, *key = NULL;
    char *listing;
    int option;

    while ((option = getopt_long(argc, argv, "lp:f:usw:vqh", long_options, NULL)) != -1) {
        taps_error_code status = TAPS_OK;
        switch (option) {
        case 'l': options.listen = true; break;
        case 'p': status = taps_set_property(ctx, flow, optarg); break;
        case 'f': status = taps_load_properties(ctx, flow, optarg); break;
        case 'u': status = taps_set_property(ctx, flow, "{\"transport\": \"UDP\"}"); break;
        case 's': status = taps_set_property(ctx, flow, "{\"security\": true}"); break;
        case INSECURE: status = taps_set_property(ctx, flow, "{\"verification\": false}"); break;
        case CA: status = set_text(ctx, flow, "trustAnchors", optarg); break;
        case PROXY: status = set_text(ctx, flow, "proxy", optarg); break;
        case CERT: certificate = optarg; break;
        case KEY: key = optarg; break;
        case LINES: options.lines = true; break;
        case 'w': options.wait_ms = parse_wait(optarg); break;
        case 'v': options.verbose = true; break;
        case 'q': options.quiet = true; break;
        case EXPLAIN: options.explain = true; break;
        case SHOW_PROPERTIES: options.show_properties = true; break;
        case TRANSPORTS:
            check(ctx, taps_get_transports(ctx, &listing));
            exit(puts(listing) < 0 || fflush(stdout));
        case 'h': exit(fputs(usage, stdout) < 0 || fflush(stdout));
        case VERSION: exit(printf("tapscat (libtaps) %s\n", taps_version()) < 0 || fflush(stdout));
        default: wrong_usage(NULL);
        }
        check(ctx, status);
    }
    if (certificate)
        check(ctx, taps_secure_identity(ctx, flow, certificate, key ? TAPS_CERT_PEM : TAPS_CERT_KEY_PEM));
    if (key)
        check(ctx, taps_secure_identity(ctx, flow, key, TAPS_KEY_PEM));
    int count = argc - optind;
    if (options.show_properties)
        return options;
    if (count == 1 && strchr("/.@", argv[optind][0])) {
        options.host = options.listen ? NULL : argv[optind];
        check(ctx, set_text(ctx, flow, "transportAddress", argv[optind]));
        return options;
    }
    if (count != 2 && !(options.listen && count == 1))
        wrong_usage(options.listen ? "expected [ADDRESS] PORT" : "expected HOST PORT");
    options.host = count == 2 ? argv[optind] : NULL;
    parse_port(argv[argc - 1], &options);
    return options;
}

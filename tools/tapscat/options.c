/* The command line. */
#include "tapscat.h"

#include <getopt.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

static const char usage[] =
    "usage: tapscat [OPTION]... HOST PORT\n"
    "       tapscat [OPTION]... HOST:PORT\n"
    "       tapscat [OPTION]... --listen [ADDRESS] PORT\n"
    "       tapscat [OPTION]... [--listen] ./SOCKET\n"
    "\n"
    "Copies standard input to a flow, and the flow to standard output. It ends when\n"
    "both directions have ended. PORT is a number, a service such as \"http\", or an\n"
    "SRV service such as \"_imap._tcp\".\n"
    "\n"
    "  -l, --listen           accept one flow; with port 0, print the port chosen\n"
    "  -k, --keep-listening   accept one flow after another\n"
    "  -z, --probe            only connect, and close again\n"
    "  -4, -6                 use only IPv4, or only IPv6\n"
    "  -U, --unix             take the operand as the path of a Unix domain socket\n"
    "  -n, --numeric          look up no host name\n"
    "  -p PORT                the local port, as in -l -p 9000\n"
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
    "      --plugin NAME      add the transport of a plug-in, such as scion, or of the\n"
    "                         library at a path\n"
    "  -w, --wait SECONDS     give up connecting after this long; and once either\n"
    "                         direction has ended, finish when the other has been\n"
    "                         quiet this long (default for a datagram client: 1)\n"
    "      --no-half-close    do not tell the peer when the input ends\n"
    "  -N, --half-close       tell it, which is the default\n"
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

enum { EXPLAIN = 256, SHOW_PROPERTIES, VERSION, CA, CERT, KEY, INSECURE, LINES, TRANSPORTS, PROXY, PLUGIN, NO_HALF_CLOSE };

static const char short_options[] = ":lkz46Unp:f:usw:Nvqh";

static const struct option long_options[] = {
    {"listen", no_argument, NULL, 'l'},
    {"keep-listening", no_argument, NULL, 'k'},
    {"probe", no_argument, NULL, 'z'},
    {"unix", no_argument, NULL, 'U'},
    {"numeric", no_argument, NULL, 'n'},
    {"half-close", no_argument, NULL, 'N'},
    {"no-half-close", no_argument, NULL, NO_HALF_CLOSE},
    {"plugin", required_argument, NULL, PLUGIN},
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

static const char quit_hint[] = "-q is --quiet here; to finish some seconds after the input has ended, use -w SECONDS";
static const char source_hint[] = "-s is --secure here; for a source address, use -p '{local_ips: \"ADDRESS\"}'";

/* What to type in place of nc's other options. */
static const struct { const char *letters, *hint; } hints[] = {
    {"01235789", quit_hint},
    {"xXP", "for a proxy, use --proxy socks5h://HOST:PORT or --proxy http://HOST:PORT"},
    {"ec", "tapscat runs no program; use a pipe, and for TLS use --secure"},
    {"d", "to read no input, use </dev/null"},
    {"C", "to end lines with CR LF, use --lines -p '{framer: {delimiter: \"\\r\\n\"}}'"},
    {"T", "to mark packets, use -p '{dscp: NUMBER}'"},
    {"M", "for a hop limit, use -p '{hopLimit: NUMBER}'"},
    {"b", "no option is needed to broadcast"},
};

static void refuse_option(int problem, const char *argument)
{
    if (problem == ':')
        wrong_usage("%s needs a value", argument);
    if (!strncmp(argument, "--", 2) && (!optopt || strchr(argument, '=')))
        wrong_usage("unrecognized option '%s'", argument);
    for (size_t i = 0; i < sizeof hints / sizeof *hints; i++)
        if (strchr(hints[i].letters, optopt))
            wrong_usage("there is no option -%c: %s", optopt, hints[i].hint);
    wrong_usage("there is no option -%c", optopt);
}

static long parse_wait(const char *text)
{
    char *end;
    double seconds = strtod(text, &end);

    if (end == text || *end || !(seconds >= 0 && seconds <= 86400))
        wrong_usage("--wait takes seconds from 0 to 86400");
    return (long)(seconds * 1000);
}

/* Plug-ins come before policy and properties, which may name their transports. The wait comes before
 * properties, which may override it. Returns what to say if nc's -q or -s seems to have left an operand. */
static const char *parse_first(int argc, char **argv, struct options *options, struct taps_ctx *ctx)
{
    const char *hint = NULL;
    int option;

    while ((option = getopt_long(argc, argv, short_options, long_options, NULL)) != -1) {
        const char *next = optind < argc && argv[optind - 1][strlen(argv[optind - 1]) - 1] == option ? argv[optind] : "";
        if (option == '?' || option == ':')
            refuse_option(option, argv[optind - 1]);
        else if (option == PLUGIN)
            load_plugin(ctx, optarg);
        else if (option == 'w')
            options->wait_ms = parse_wait(optarg);
        else if (option == 'l')
            options->listen = true;
        else if (option == 'q' && is_number(next))
            hint = quit_hint;
        else if (option == 's' && strpbrk(next, ".:") && !hint)
            hint = source_hint;
    }
    optind = 0;
    return hint;
}

struct options parse_options(int argc, char **argv, struct taps_ctx *ctx, struct taps_flow *flow)
{
    struct options options = {.wait_ms = -1};
    struct address_options address = {.family = AF_UNSPEC};
    const char *certificate = NULL, *key = NULL, *hint = parse_first(argc, argv, &options, ctx);
    bool is_udp = false;
    char *listing;
    int option;

    if (taps_load_policy(ctx, NULL))
        complain("going on without policy: %s", taps_last_error(ctx));
    if (options.wait_ms > 0 && !options.listen)
        set_number(ctx, flow, "initiateTimeout", options.wait_ms);
    while ((option = getopt_long(argc, argv, short_options, long_options, NULL)) != -1) {
        switch (option) {
        case 'k': options.keeps_listening = true; break;
        case 'z': options.only_connects = true; break;
        case '4': address.family = AF_INET; break;
        case '6': address.family = AF_INET6; break;
        case 'U': address.family = AF_UNIX; break;
        case 'n': address.is_numeric = true; break;
        case 'p':
            if (is_number(optarg))
                address.port = optarg;
            else
                set_properties(ctx, flow, optarg);
            break;
        case 'f': check(ctx, taps_load_properties(ctx, flow, optarg)); break;
        case 'u': is_udp = true, set_text(ctx, flow, "transport", "UDP"); break;
        case 's': set_properties(ctx, flow, "{\"security\": true}"); break;
        case INSECURE: set_properties(ctx, flow, "{\"verification\": false}"); break;
        case CA: set_text(ctx, flow, "trustAnchors", optarg); break;
        case PROXY: set_text(ctx, flow, "proxy", optarg); break;
        case CERT: certificate = optarg; break;
        case KEY: key = optarg; break;
        case LINES: options.lines = true; break;
        case 'N': case NO_HALF_CLOSE: options.avoids_half_close = option != 'N'; break;
        case 'v': options.verbose = true; break;
        case 'q': options.quiet = true; break;
        case EXPLAIN: options.explain = true; break;
        case SHOW_PROPERTIES: options.show_properties = true; break;
        case TRANSPORTS:
            check(ctx, taps_get_transports(ctx, &listing));
            for (int waits = 0; strstr(listing, "\"checking\"") && waits < 600; waits++) {
                free(listing);
                usleep(10000);
                check(ctx, taps_get_transports(ctx, &listing));
            }
            exit(puts(listing) < 0 || fflush(stdout));
        case 'h': exit(fputs(usage, stdout) < 0 || fflush(stdout));
        case VERSION: exit(printf("tapscat (libtaps) %s\n", taps_version()) < 0 || fflush(stdout));
        }
    }
    if (certificate)
        check(ctx, taps_secure_identity(ctx, flow, certificate, key ? TAPS_CERT_PEM : TAPS_CERT_KEY_PEM));
    if (key)
        check(ctx, taps_secure_identity(ctx, flow, key, TAPS_KEY_PEM));
    if (is_udp && address.family == AF_UNIX)
        set_properties(ctx, flow, "{\"transport\": \"UNIX\", \"reliability\": \"prohibit\"}");
    if (options.show_properties)
        return options;

    int count = argc - optind;
    if (hint && (count > 2 || (hint == quit_hint && count + !!address.port == 2 && count && is_number(argv[optind]))))
        wrong_usage("%s", hint);
    if (options.listen ? options.only_connects : options.keeps_listening)
        wrong_usage(options.listen ? "-z cannot be used with -l" : "-k needs -l");
    parse_operands(count, argv + optind, &address, &options, ctx, flow);
    return options;
}

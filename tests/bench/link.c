/* link SEED: a long, unreliable IPv4 link within one network namespace, on a TUN device.
 *
 * What 192.0.2.1 sends to 198.51.100.2 arrives at 192.0.2.2 from 198.51.100.1, and the answer goes
 * back the same way. UDP passes a NAT. Each line of standard input is "SETTING NUMBER", and is answered
 * with the length of the longest packet that has passed since the line before. */
#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <netinet/ip.h>
#include <netinet/ip_icmp.h>
#include <netinet/udp.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#define MUST(condition) ((condition) ? (void)0 : (perror("link: " #condition), exit(1)))

enum { LONGEST = 1500, FIRST_NAT_PORT = 20000, READS_PER_TURN = 256 };

struct packet {
    struct packet *next;
    double due;
    size_t length;
    union {
        struct iphdr ip;
        unsigned char bytes[LONGEST];
    };
};

struct queue {
    struct packet *first, *last;
};

/* Towards the client, and towards the server. */
static struct direction {
    struct queue in_order, held_back;
    double busy_until;
} directions[2];

/* Milliseconds, Mbit/s, three percentages, bytes, and two switches. */
static double rtt = 10, rate = 1000, loss, reorder, duplicate, mtu = LONGEST, icmp, udp = 1;

static unsigned short outside_of[1 << 16], inside_of[1 << 16], next_port = FIRST_NAT_PORT;
static size_t longest_passed;
static int tun;

static double seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static bool happens(double percent)
{
    return percent > 0 && drand48() * 100 < percent;
}

static unsigned short checksum(const void *data, size_t length)
{
    const unsigned char *bytes = data;
    unsigned sum = 0;

    for (size_t at = 0; at < length; at += 2)
        sum += (unsigned)bytes[at] << 8 | bytes[at + 1];
    while (sum >> 16)
        sum = (sum & 0xffff) + (sum >> 16);
    return htons((unsigned short)~sum);
}

static void enqueue(struct queue *queue, const struct packet *packet, double due)
{
    struct packet *copy = malloc(sizeof *copy);

    MUST(copy);
    *copy = *packet;
    copy->next = NULL;
    copy->due = due;
    *(queue->first ? &queue->last->next : &queue->first) = copy;
    queue->last = copy;
}

/* Returns when the next is due, if that is before `latest`. */
static double deliver(struct queue *queue, double now, double latest)
{
    struct packet *packet;

    while ((packet = queue->first) && packet->due <= now) {
        MUST(write(tun, packet->bytes, packet->length) > 0);
        queue->first = packet->next;
        free(packet);
    }
    return packet && packet->due < latest ? packet->due : latest;
}

/* As a router next to the sender would (RFC 1191). */
static void report_too_big(const struct packet *packet)
{
    struct {
        struct iphdr ip;
        struct icmphdr icmp;
        unsigned char quoted[128];
    } report = {
        .ip = {.version = 4, .ihl = 5, .tot_len = htons(sizeof report), .ttl = 64, .protocol = IPPROTO_ICMP,
               .saddr = packet->ip.daddr, .daddr = packet->ip.saddr},
        .icmp = {.type = ICMP_DEST_UNREACH, .code = ICMP_FRAG_NEEDED, .un.frag.mtu = htons((unsigned short)mtu)},
    };

    memcpy(report.quoted, packet->bytes, sizeof report.quoted);
    report.ip.check = checksum(&report.ip, sizeof report.ip);
    report.icmp.checksum = checksum(&report.icmp, sizeof report - sizeof report.ip);
    MUST(write(tun, &report, sizeof report) > 0);
}

/* Returns false for a datagram to a port that the NAT has forgotten. */
static bool translate_port(struct packet *packet, bool is_to_server)
{
    struct udphdr *header = (struct udphdr *)(packet->bytes + 4 * packet->ip.ihl);

    if (packet->ip.protocol != IPPROTO_UDP || ntohs(packet->ip.frag_off) & IP_OFFMASK)
        return true;
    header->check = 0;
    if (!is_to_server)
        return (header->dest = inside_of[header->dest]);
    if (!outside_of[header->source]) {
        outside_of[header->source] = htons(next_port++);
        inside_of[outside_of[header->source]] = header->source;
    }
    header->source = outside_of[header->source];
    return true;
}

/* The sum of the two addresses stays the same, and so does every checksum. */
static void swap_networks(struct iphdr *ip)
{
    unsigned difference = (ip->saddr ^ ip->daddr) & htonl(0xffffff00);

    ip->saddr ^= difference;
    ip->daddr ^= difference;
}

static void admit(struct packet *packet, double now)
{
    bool is_to_server = ntohl(packet->ip.saddr) & 1;
    struct direction *direction = &directions[is_to_server];
    /* The queue holds one round trip. */
    bool is_full = direction->busy_until > now + rtt / 1e3;

    if (packet->ip.version != 4 || packet->ip.protocol == IPPROTO_ICMP || (!udp && packet->ip.protocol == IPPROTO_UDP))
        return;
    if (packet->length > mtu && ntohs(packet->ip.frag_off) & IP_DF) {
        if (icmp)
            report_too_big(packet);
        return;
    }
    if (!translate_port(packet, is_to_server) || happens(loss) || is_full)
        return;
    swap_networks(&packet->ip);
    if (packet->length > longest_passed)
        longest_passed = packet->length;
    if (direction->busy_until < now)
        direction->busy_until = now;
    direction->busy_until += (double)packet->length * 8 / (rate * 1e6);

    double due = direction->busy_until + rtt / 2e3, late = due + rtt / 4e3;
    bool is_late = happens(reorder);

    enqueue(is_late ? &direction->held_back : &direction->in_order, packet, is_late ? late : due);
    if (happens(duplicate))
        enqueue(&direction->held_back, packet, late);
}

static void obey(void)
{
    static const struct {
        const char *name;
        double *value;
    } settings[] = {{"rtt", &rtt}, {"rate", &rate}, {"loss", &loss}, {"reorder", &reorder},
                    {"duplicate", &duplicate}, {"mtu", &mtu}, {"icmp", &icmp}, {"udp", &udp}};
    char line[64] = "", name[16];
    double value;
    bool is_known;

    if (read(STDIN_FILENO, line, sizeof line - 1) <= 0)
        exit(0);
    MUST(sscanf(line, "%15s %lf", name, &value) == 2);
    if ((is_known = !strcmp(name, "rebind")) && value) {
        memset(outside_of, 0, sizeof outside_of);
        memset(inside_of, 0, sizeof inside_of);
    }
    for (size_t i = 0; i < sizeof settings / sizeof *settings; i++)
        if (!strcmp(name, settings[i].name))
            *settings[i].value = value, is_known = true;
    MUST(is_known && printf("%zu\n", longest_passed) > 0 && !fflush(stdout));
    longest_passed = 0;
}

int main(int argc, char **argv)
{
    struct ifreq device = {.ifr_name = "link0", .ifr_flags = IFF_TUN | IFF_NO_PI};

    MUST(argc == 2);
    srand48(atol(argv[1]));
    MUST((tun = open("/dev/net/tun", O_RDWR | O_NONBLOCK)) >= 0 && !ioctl(tun, TUNSETIFF, &device));
    MUST(!system("set -e; ip link set link0 txqueuelen 20000 addrgenmode none; ip link set link0 up;"
                 "for n in 1 2; do ip address add 192.0.2.$n/32 dev link0;"
                 "ip route add 198.51.100.$((3 - n)) dev link0 src 192.0.2.$n; done"));
    for (;;) {
        struct pollfd inputs[] = {{tun, POLLIN, 0}, {STDIN_FILENO, POLLIN, 0}};
        double now = seconds(), next = now + 0.5;
        struct packet packet;
        ssize_t length;

        for (int count = 0; count < READS_PER_TURN && (length = read(tun, packet.bytes, LONGEST)) > 0; count++) {
            packet.length = (size_t)length;
            admit(&packet, now);
        }
        for (int i = 0; i < 2; i++) {
            next = deliver(&directions[i].in_order, now, next);
            next = deliver(&directions[i].held_back, now, next);
        }
        /* Waking for each packet would take a core. */
        long wait = next - now < 2e-4 ? 200000 : (long)((next - now) * 1e9);

        if (ppoll(inputs, 2, &(struct timespec){0, wait}, NULL) > 0 && inputs[1].revents)
            obey();
    }
}

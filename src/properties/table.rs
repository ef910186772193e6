//! The one table of properties. Parsing, reading back and docs/properties.md all come from it.

use super::checks::{
    address, any, channel_text, file_mode, folder, key, key_name, passphrase, password,
    protocol_name, reason_phrase,
};
use super::value::Preference::{Ignore, Prefer, Require};
use super::value::Value::{self, Bool, Int, Pref, Unset, Word};
use super::{endpoint, proxy_url, server_url};
use crate::error::Result;
use crate::text;

/// Checks one string of a property's value.
pub type Check = fn(&str) -> Result<()>;

#[derive(Clone, Copy)]
pub enum Kind {
    Preference,
    Flag,
    /// Least, most, and a word that may stand in place of a number.
    Integer(i64, i64, Option<&'static str>),
    /// The same, in milliseconds.
    Time(i64, i64, Option<&'static str>),
    Choice(&'static [&'static str]),
    Text(Check),
    List(Check),
    /// Each may be tied to a transport.
    Endpoints,
    /// Any of these.
    Choices(&'static [&'static str]),
    /// Like `List`, but never read back.
    Secrets(Check),
    /// Names, each with a preference.
    Ranked,
    Transports,
    /// One of RFC 9622, or of the policy.
    Profile,
    /// A name, or `{"delimiter": text}`.
    Framer,
    /// Read-only, with a description of its type.
    Fact(#[cfg_attr(not(test), expect(dead_code, reason = "for the manual"))] &'static str),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum When {
    /// Until `taps_open` or `taps_accept`.
    Before,
    Always,
    ReadOnly,
}

pub struct Definition {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub kind: Kind,
    pub default: Value,
    pub when: When,
    #[cfg(test)]
    pub section: &'static str,
    #[cfg(test)]
    pub doc: &'static str,
}

macro_rules! table {
    ($([$section:literal] $(
        $id:ident $name:literal $(| $alias:literal)*, $kind:expr, $default:expr, $when:ident, $doc:literal;
    )+)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[expect(clippy::enum_variant_names, reason = "some properties are themselves IDs")]
        pub enum Id { $($($id,)+)+ }

        impl Id {
            pub const ALL: &[Id] = &[$($(Id::$id,)+)+];
        }

        static TABLE: [Definition; Id::ALL.len()] = [$($(Definition {
            name: $name,
            aliases: &[$($alias),*],
            kind: $kind,
            default: $default,
            when: When::$when,
            #[cfg(test)]
            section: $section,
            #[cfg(test)]
            doc: $doc,
        },)+)+];
    };
}

impl Id {
    pub fn definition(self) -> &'static Definition {
        &TABLE[self as usize]
    }

    pub fn name(self) -> &'static str {
        self.definition().name
    }

    /// The properties that say how to secure a flow.
    pub fn security_parameters() -> &'static [Self] {
        &Self::ALL[Self::Verification as usize..=Self::AllowTruncation as usize]
    }

    /// Whether the members of a group may each have their own value (RFC 9622 section 7.4).
    pub fn may_differ_in_group(self) -> bool {
        use Id::*;
        let is_for_messages = (MsgLifetime as usize..=Ecn as usize).contains(&(self as usize));
        is_for_messages
            || matches!(
                self,
                Framer
                    | ConnPriority
                    | Direction
                    | ActiveReadBeforeSend
                    | AllowHalfClose
                    | SendQueueLimit
                    | StreamCount
                    | QuicErrorCode
                    | QuicErrorReason
                    | ChannelLabel
                    | ChannelProtocol
                    | ChannelOrdered
                    | ChannelMaxRetransmits
                    | ChannelMaxPacketLifeTime
            )
    }

    /// Whether changing it on one member of a group changes it on all.
    pub fn is_entangled(self) -> bool {
        self.definition().when == When::Always && !self.may_differ_in_group()
    }

    pub fn is_secret(self) -> bool {
        matches!(self.definition().kind, Secrets(_))
    }

    /// What a property of kind `Choices` may list.
    pub fn choices(self) -> &'static [&'static str] {
        if let Choices(all) = self.definition().kind { all } else { &[] }
    }

    pub fn find(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|id| {
            let Definition { name: canonical, aliases, .. } = id.definition();
            std::iter::once(canonical).chain(*aliases).any(|known| text::same_name(known, name))
        })
    }

    /// A hint to end the message about a name that [`Id::find`] does not know.
    pub fn suggest(name: &str) -> String {
        let nearest = text::nearest(name, Self::ALL.iter().map(|id| id.name()));
        format!("did you mean \"{}\"?", nearest.unwrap_or_default())
    }
}

use Kind::{
    Choice, Choices, Endpoints, Fact, Flag, Integer, List, Preference, Ranked, Secrets, Text, Time,
    Transports,
};

const KIB: i64 = 1024;
const MIB: i64 = 1024 * KIB;
/// The kernel takes times as an int of milliseconds.
const LONGEST: i64 = i32::MAX as i64;
const TIMEOUT: Kind = Time(1, LONGEST, Some("disabled"));
const AMOUNT: Kind = Integer(1, i64::MAX, Some("unlimited"));
const COUNT: Kind = Integer(0, i64::MAX, Some("unlimited"));
const UNLIMITED: Value = Word("unlimited");
const DISABLED: Value = Word("disabled");
const EMPTY: Value = Value::List(Vec::new());
const NO_NAMES: Value = Value::Ranked(Vec::new());
const CAPACITY_PROFILES: Kind = Choice(&[
    "default",
    "scavenger",
    "low latency/interactive",
    "low latency/non-interactive",
    "constant-rate streaming",
    "capacity-seeking",
]);
const SCHEDULERS: Kind = Choice(&[
    "first come first served",
    "round robin",
    "round robin per packet",
    "priority",
    "fair capacity",
    "weighted fair queueing",
]);

const CIPHER_SUITES: &[&str] = &[
    "TLS_AES_128_GCM_SHA256",
    "TLS_AES_256_GCM_SHA384",
    "TLS_CHACHA20_POLY1305_SHA256",
    "TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256",
    "TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384",
    "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256",
    "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256",
    "TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384",
    "TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256",
    "TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256",
    "TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA",
    "TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA",
    "TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256",
    "TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA",
    "TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA",
    "TLS_RSA_WITH_AES_128_GCM_SHA256",
    "TLS_RSA_WITH_AES_256_GCM_SHA384",
    "TLS_RSA_WITH_AES_128_CBC_SHA",
    "TLS_RSA_WITH_AES_256_CBC_SHA",
];
const SIGNATURE_ALGORITHMS: &[&str] = &[
    "ecdsa_secp256r1_sha256",
    "ecdsa_secp384r1_sha384",
    "ecdsa_secp521r1_sha512",
    "ed25519",
    "rsa_pss_rsae_sha256",
    "rsa_pss_rsae_sha384",
    "rsa_pss_rsae_sha512",
    "rsa_pkcs1_sha256",
    "rsa_pkcs1_sha384",
    "rsa_pkcs1_sha512",
];

table! {
    ["Choosing a transport"]
    Transport "transport", Transports, EMPTY, Before,
        "The transports that may be used, best first. It overrides the defaults below, but not values that you set. Once connected, it reads as the one in use.";
    TransportType "transport_type", Choice(&["stream", "message"]), Word("stream"), Before,
        "\"message\" requires `preserveMsgBoundaries`.";
    Profile "profile", Kind::Profile, Unset, Before,
        "Sets the properties of a profile of RFC 9622, appendix B.2, or of one that the [policy](policy.md#profiles) names. Others in the same set take priority.";
    Reliability "reliability", Preference, Pref(Require), Before,
        "Data arrives once, or the flow fails.";
    PreserveMsgBoundaries "preserveMsgBoundaries", Preference, Pref(Ignore), Before,
        "One write is one read.";
    PerMsgReliability "perMsgReliability", Preference, Pref(Ignore), Before,
        "Each message can choose to be reliable or not.";
    PreserveOrder "preserveOrder", Preference, Pref(Require), Before,
        "Data arrives in the order sent.";
    ZeroRttMsg "zeroRttMsg", Preference, Pref(Ignore), Before,
        "Replayable data may be sent with the handshake. A listener takes it only if this is preferred or required; a client sends it unless this is avoided or prohibited.";
    Multistreaming "multistreaming", Preference, Pref(Prefer), Before,
        "The flows of a group share one connection.";
    FullChecksumSend "fullChecksumSend", Preference, Pref(Require), Before,
        "A checksum covers all that is sent.";
    FullChecksumRecv "fullChecksumRecv", Preference, Pref(Require), Before,
        "A checksum covers all that is received.";
    CongestionControl "congestionControl", Preference, Pref(Require), Before,
        "The transport adapts its rate to the network.";
    KeepAlive "keepAlive", Preference, Pref(Ignore), Before,
        "An idle flow sends keep-alive packets; see `keepAliveTimeout`.";
    SoftErrorNotify "softErrorNotify", Preference, Pref(Ignore), Before,
        "ICMP errors reach `on_soft_error`. Avoiding or prohibiting it silences them.";
    ActiveReadBeforeSend "activeReadBeforeSend", Preference, Pref(Ignore), Before,
        "The accepting end may speak first.";
    Multihoming "multihoming", Preference, Pref(Ignore), Before,
        "One connection may use several local addresses.";
    Multipath "multipath", Choice(&["disabled", "active", "passive"]), DISABLED, Before,
        "Other values put QUIC and MPTCP first; \"active\" lets a client [move or spread](paths.md#several-paths) over several paths. Once connected, it and the two properties for multipath read as what was achieved.";
    AdvertisesAltaddr "advertisesAltaddr", Flag, Bool(false), Before,
        "Tell the peer of other local addresses.";
    Direction "direction", Choice(&["bidirectional", "unidirectional send", "unidirectional receive"]), Word("bidirectional"), Before,
        "A flow that only sends discards its input; one that only receives refuses writes.";

    StreamCount "streamCount", Integer(1, 65_535, None), Int(1), Before,
        "The streams within the first flow of a QUIC or SCTP connection, chosen with the `STREAM_ID` tag. Both ends must agree.";

    ["Endpoints and paths"]
    RemoteEndpoints "remoteEndpoints", Endpoints, EMPTY, Before,
        "More endpoints for the same service, as \"host\" or \"host:port\". They race after the one given to `taps_open`. A suffix such as \"/QUIC\" [ties one to a transport](racing.md#an-endpoint-for-one-transport).";
    LocalIps "local_ips" | "localEndpoints", Endpoints, EMPTY, Before,
        "The local endpoints to connect from or listen on, as \"address\" or \"address:port\", with or without such a suffix. A listener also takes names.";
    TransportAddress "transportAddress", Text(address), Unset, Before,
        "The address for a transport that does not use IP, in place of the host. For UNIX it is a path, or \"@name\"; with no `transport`, it means UNIX.";
    MulticastSources "multicastSources", List(endpoint::check_literal), EMPTY, Before,
        "A listener whose `local_ips` is a multicast group takes datagrams only from these.";
    HopLimit "hopLimit", Integer(1, 255, Some("default")), Word("default"), Before,
        "The hop limit, or time to live, of sent packets. The system's default for multicast is 1.";
    LocalPort "localPort", Integer(1, 65535, Some("any")), Word("any"), Before,
        "The port to connect from. It reads as the port in use.";
    Interface "interface", Ranked, NO_NAMES, Before,
        "Interfaces by name or type (loopback, ethernet, wifi, cellular, tunnel, other, metered), as in `{\"wifi\": \"prefer\", \"eth1\": \"prohibit\"}`. A bare name is required; of several required, any will do. Once connected, it reads as the name in use, or \"\" while that interface is down.";
    Pvd "pvd", Ranked, NO_NAMES, Before,
        "Provisioning domains, in the same form. The [policy](policy.md#interfaces) says which interface has which. Once connected, it reads as the first of the interface in use.";
    UseTemporaryLocalAddress "useTemporaryLocalAddress", Preference, Pref(Prefer), Before,
        "Use an IPv6 privacy address. Requiring one rules out IPv4. A listener binds every address unless this is required or prohibited.";
    Proxy "proxy", Text(proxy_url::check), Unset, Before,
        "The [proxy](proxies.md) to connect through: a URL that begins with http://, socks5:// or socks5h://, or \"environment\". Its password reads as \"secret\".";
    Resolver "resolver", Choice(&["auto", "builtin", "system"]), Word("auto"), Before,
        "Who [looks names up](names.md). \"builtin\" is the hosts file and DNS, with no thread. \"system\" is `getaddrinfo`, on a thread. \"auto\" is the first, and also the second if that finds no address within a second, unless `dnsServers` is set.";
    DnsServers "dnsServers", List(endpoint::check_literal), EMPTY, Before,
        "Name servers, as \"address\" or \"address:port\", in place of the system's.";
    ServiceBinding "serviceBinding", Flag, Bool(false), Before,
        "Also ask DNS for the host's HTTPS records, or with a service such as \"_dns\" for its SVCB records.";
    RaceDelay "raceDelay" | "__he_delay", Time(0, LONGEST, None), Int(250), Before,
        "The time between the starts of two candidates.";
    InitiateTimeout "initiateTimeout", TIMEOUT, Int(30_000), Before,
        "The deadline for resolving and racing.";
    HandshakeTimeout "handshakeTimeout", TIMEOUT, Int(10_000), Before,
        "The deadline for one security handshake, on either end.";
    OutcomeCacheLifetime "outcomeCacheLifetime", TIMEOUT, Int(600_000), Before,
        "How long a candidate that failed in this flow's race, or stalled after it, is tried last.";
    IsolateSession "isolateSession", Flag, Bool(false), Before,
        "Neither use nor add to the context's caches.";

    ["Policy manager"]
    PolicyManager "policyManager", Text(address), Unset, Before,
        "The Unix domain socket of a [policy manager](policy.md#a-policy-manager), which ranks the candidates.";
    PolicyFeedback "policyFeedback", Text(address), Unset, Before,
        "The socket on which it hears how each attempt ended.";
    PolicyTimeout "policyTimeout", Time(1, 10_000, None), Int(100), Before,
        "How long the race waits for its answer; at most half of `initiateTimeout`.";
    PolicyInterval "policyInterval", Time(100, LONGEST, Some("disabled")), DISABLED, Before,
        "How often rules, the manager and the hook rank the [paths of an added transport](custom-transports.md#paths) again, while the flow is connected.";

    ["Rendezvous"]
    StunServers "ice.stunServers", List(server_url::check_stun), EMPTY, Before,
        "As \"host\" or \"host:port\". They tell a [rendezvous](rendezvous.md) its address outside a NAT.";
    TurnServers "ice.turnServers", List(server_url::check_turn), EMPTY, Before,
        "Relays, for when no direct path works. In the same form they are reached over UDP, and serve for STUN too. \"turn:host?transport=tcp\" is over TCP, and \"turns:host\" over TLS.";
    TurnTrustAnchors "ice.turnTrustAnchors", Text(any), Unset, Before,
        "The roots for a relay over TLS, in place of the system's. It takes what `trustAnchors` does.";
    TurnUsername "ice.turnUsername", Text(key_name), Unset, Before,
        "The account on those relays.";
    TurnPassword "ice.turnPassword", Secrets(password), EMPTY, Before,
        "Its password.";
    IceRelayOnly "ice.relayOnly", Flag, Bool(false), Before,
        "Use only relays, so that the peer learns no address of this host. Once connected, `ice.pair` tells the path.";
    IceRole "ice.role", Choice(&["auto", "controlling", "controlled"]), Word("auto"), Before,
        "The controlling end chooses the path, and is the client of the handshake. Set it on both ends or on neither. Once connected, it reads as the one taken.";

    ["WebRTC"]
    ChannelLabel "webrtc.label", Text(channel_text), Unset, Before,
        "The name of a [data channel](webrtc.md). Give this and the next four to `taps_clone`. On a channel that the peer has opened, they read as the peer's.";
    ChannelProtocol "webrtc.protocol", Text(channel_text), Unset, Before,
        "Its subprotocol.";
    ChannelOrdered "webrtc.ordered", Flag, Bool(true), Before,
        "Whether its messages keep their order.";
    ChannelMaxRetransmits "webrtc.maxRetransmits", Integer(0, 65_535, Some("disabled")), DISABLED, Before,
        "A message is given up after it has been sent again this often.";
    ChannelMaxPacketLifeTime "webrtc.maxPacketLifeTime", Time(0, 65_535, Some("disabled")), DISABLED, Before,
        "A message is given up after about this long. A channel cannot have both limits.";

    ["Connections"]
    ConnTimeout "connTimeout", TIMEOUT, DISABLED, Always,
        "How long sent data may go unacknowledged before the flow times out. Reliable transports only.";
    KeepAliveTimeout "keepAliveTimeout", Time(1, 32_767_000, Some("disabled")), DISABLED, Always,
        "The idle time before a keep-alive packet; TCP rounds it up to seconds. Setting it turns keep-alive on. It stays off if `keepAlive` is \"avoid\" or \"prohibit\", or if `connTimeout` is shorter than this time.";
    IdleTimeout "idleTimeout", TIMEOUT, DISABLED, Always,
        "The flow times out after this long with no data read, written or acknowledged. For a flow that a connectionless listener accepted, the default is 60 s.";
    CloseTimeout "closeTimeout", TIMEOUT, Int(30_000), Always,
        "How long a closing flow waits for a peer that makes no progress.";
    AllowHalfClose "allowHalfClose", Flag, Bool(false), Always,
        "Stay open after the peer's end of data, until `taps_close`.";
    SendQueueLimit "sendQueueLimit", AMOUNT, Int(64 * MIB), Always,
        "The bytes that may wait to be sent. A write that would pass it gives `WOULD_BLOCK`.";
    RecvQueueLimit "recvQueueLimit", AMOUNT, Int(MIB), Always,
        "The bytes of unread datagrams that a flow keeps; more are dropped. It is also the first [receive window](transports.md#speed-and-memory) of each QUIC stream.";
    ConnCapacityProfile "connCapacityProfile" | "capacityProfile", CAPACITY_PROFILES, Word("default"), Always,
        "Sets the defaults of `dscp`, `tcp.noDelay` and `congestionAlgorithm`; see [transports](transports.md#capacity-profiles).";
    Dscp "dscp", Integer(0, 63, None), Int(0), Always,
        "The Differentiated Services code point of sent packets.";
    CongestionAlgorithm "congestionAlgorithm", Text(any), Unset, Always,
        "Such as \"cubic\" or \"bbr\"; the default stands in for one that is unavailable. It reads as the one in use.";
    ConnPriority "connPriority" | "connPrio", Integer(0, i32::MAX as i64, None), Int(100), Always,
        "The flow's rank within its group; lower goes first.";
    ConnScheduler "connScheduler", SCHEDULERS, Word("weighted fair queueing"), Always,
        "How the flows of a QUIC connection share its capacity; see [groups](groups.md#scheduling).";
    GroupConnLimit "groupConnLimit", AMOUNT, UNLIMITED, Always,
        "How many flows that the peer added to the group may be open at once; more wait.";
    MultipathPolicy "multipathPolicy", Choice(&["handover", "interactive", "aggregate"]), Word("handover"), Always,
        "How several paths are used.";
    RecvChecksumLen "recvChecksumLen", Integer(0, 65535, Some("full")), Word("full"), Always,
        "The fewest bytes of a UDP-Lite message that its checksum must cover.";
    MinSendRate "minSendRate", AMOUNT, UNLIMITED, Always,
        "In bits per second. A backlog that drains more slowly for a second reaches `on_soft_error`.";
    MaxSendRate "maxSendRate", AMOUNT, UNLIMITED, Always, "In bits per second. Writes wait in the queue.";
    MinRecvRate "minRecvRate", AMOUNT, UNLIMITED, Always,
        "In bits per second. A second in which `on_readable` gets less reaches `on_soft_error`.";
    MaxRecvRate "maxRecvRate", AMOUNT, UNLIMITED, Always, "In bits per second. Reads wait, and so does a reliable peer.";

    ["Messages"]
    Framer "framer", Kind::Framer, Word("none"), Before,
        "A built-in framer; see [messages](messages.md#framers).";
    RecvMsgMaxLen "recvMsgMaxLen", Integer(0, u32::MAX as i64, None), Int(16 * MIB), Always,
        "The longest message that a framer accepts; a longer one fails the flow. Once connected, it reads as the longest that can arrive: 0 if the flow cannot receive.";
    MsgLifetime "msgLifetime", Time(1, LONGEST, Some("infinite")), Word("infinite"), Always,
        "A message that has not begun to leave after this long is dropped.";
    MsgPriority "msgPriority", Integer(0, i32::MAX as i64, None), Int(100), Always,
        "A message overtakes those in the flow's queue with a higher number.";
    MsgOrdered "msgOrdered", Flag, Unset, Always,
        "Set to true, it keeps a message behind earlier ones for which it is also true, whatever their priority. Unset, it reads as whether the transport keeps order.";
    SafelyReplayable "safelyReplayable", Flag, Bool(false), Always,
        "Messages may arrive more than once, and so may go as early data. If you set it to false, plain UDP refuses them.";
    Final "final", Flag, Bool(false), Always, "The next message is the last.";
    MsgChecksumLen "msgChecksumLen", Integer(0, 65535, Some("full")), Word("full"), Always,
        "The bytes of a UDP-Lite message that its checksum covers. Other transports cover all.";
    MsgReliable "msgReliable", Flag, Unset, Always,
        "False sends messages unreliably, on a flow that asked for `perMsgReliability`.";
    MsgCapacityProfile "msgCapacityProfile", CAPACITY_PROFILES, Unset, Always,
        "Sets the DSCP of UDP and DTLS messages.";
    NoFragmentation "noFragmentation", Flag, Bool(false), Always,
        "Refuse a datagram that does not fit one packet.";
    NoSegmentation "noSegmentation", Flag, Bool(false), Always,
        "Refuse any message that does not fit one packet.";
    Ecn "ecn", Choice(&["not-ect", "ect1", "ect0"]), Word("not-ect"), Always,
        "The ECN code point of UDP and DTLS messages. TCP's is the kernel's affair.";

    ["Security"]
    Security "security", Preference, Pref(Ignore), Before,
        "Encrypt and authenticate; see [security](security.md). Unless you set it, an identity, a security callback, naming QUIC or any other property of this section requires it.";
    StartTls "startTls", Flag, Bool(false), Before,
        "The flow comes up in the clear on a byte stream, even if `security` is required, and keeps these settings for [`taps_start_tls`](starttls.md).";
    Verification "verification", Flag, Bool(true), Before,
        "False accepts any certificate, and so any impostor. Pins still apply.";
    TrustAnchors "trustAnchors", Text(any), Unset, Always,
        "A PEM file, or a folder of them, in place of the system's roots.";
    RevocationLists "revocationLists", Text(any), Unset, Always,
        "A file of [certificate revocation lists](security.md#revocation), or a folder of them. The issuer of the peer's certificate must have a current one there.";
    KeyPassphrase "keyPassphrase", Secrets(passphrase), EMPTY, Always,
        "The passphrase of an encrypted private key. Set it before `taps_secure_identity`. Several are tried in turn.";
    ServerName "serverName", Text(endpoint::check_host), Unset, Before,
        "The name or address to verify, in place of the host. On an accepted flow it reads as the name that the client asked for.";
    PinnedServerCertificate "pinnedServerCertificate" | "pinnedCertificates", List(any), EMPTY, Always,
        "PEM files, or \"sha256:\" fingerprints. The peer's certificate must be one of them; without `trustAnchors`, that is the whole check.";
    ClientAuthentication "clientAuthentication", Choice(&["none", "optional", "required"]), Word("none"), Before,
        "Whether a listener asks for client certificates. With `trustAnchors`, pins or a trust callback, the default is \"required\".";
    Alpn "alpn", List(protocol_name), EMPTY, Before,
        "Application protocols, best first. Once connected, it reads as the one agreed, or \"\".";
    QuicAlpn "quic.alpn", List(protocol_name), EMPTY, Before,
        "Those for QUIC, where they differ: \"h3\" beside an `alpn` of \"http/1.1\". Read `alpn` for the one agreed.";
    AllowedSecurityProtocols "allowedSecurityProtocols", Choices(&["TLS 1.2", "TLS 1.3", "DTLS 1.2", "DTLS 1.3"]), EMPTY, Before,
        "By default, all.";
    SupportedGroup "supportedGroup" | "supportedGroups", Choices(&["X25519MLKEM768", "x25519", "secp256r1", "secp384r1", "secp521r1"]), EMPTY, Before,
        "Key exchange groups, best first. Once connected, it reads as the one used.";
    Ciphersuite "ciphersuite" | "ciphersuites", Choices(CIPHER_SUITES), EMPTY, Before,
        "By default, all but those with CBC or without ECDHE. A version with no suite in the list is not used. Once connected, it reads as the one used.";
    SignatureAlgorithm "signatureAlgorithm" | "signatureAlgorithms", Choices(SIGNATURE_ALGORITHMS), EMPTY, Before,
        "Those that the handshake may be signed with, by either end.";
    PreSharedKey "preSharedKey", Secrets(key), EMPTY, Before,
        "One key of 16 to 64 bytes, in hexadecimal, in place of certificates. DTLS 1.2 only.";
    PreSharedKeyIdentity "preSharedKeyIdentity", Text(key_name), Unset, Before,
        "The name of that key.";
    MaxCachedSessions "maxCachedSessions", Integer(0, 4096, None), Int(256), Before,
        "How many sessions a client keeps for resumption.";
    CachedSessionLifetimeSeconds "cachedSessionLifetimeSeconds", Integer(1, 604_800, None), Int(7200), Before,
        "How long a client keeps a session, and a listener honours its tickets.";
    TicketStore "ticketStore", Text(any), Unset, Before,
        "A file in which a client keeps its sessions.";
    TicketKeys "ticketKeys", Secrets(key), EMPTY, Always,
        "Keys of 16 to 64 bytes, in hexadecimal, for listeners that share tickets. The first seals new ones.";
    KeyLogFile "keyLogFile", Text(any), Unset, Before,
        "A file to append session secrets to, for Wireshark.";
    AllowRenegotiation "allowRenegotiation", Flag, Bool(false), Before,
        "A TLS 1.2 client does another handshake when its server asks for one.";
    AllowTruncation "allowTruncation", Flag, Bool(false), Always,
        "Take a TLS stream that ends without close_notify as complete.";

    ["TCP"]
    TcpNoDelay "tcp.noDelay", Flag, Bool(true), Always,
        "False turns Nagle's algorithm on.";
    TcpUserTimeoutValue "tcp.userTimeoutValue", Time(1, LONGEST, None), Unset, Always,
        "TCP's user timeout, where `connTimeout` is disabled. Linux applies it locally and does not advertise it.";
    TcpUserTimeoutEnabled "tcp.userTimeoutEnabled", Flag, Bool(false), Always,
        "Whether `tcp.userTimeoutValue` applies. Giving a value makes true the default.";
    TcpUserTimeoutChangeable "tcp.userTimeoutChangeable", Flag, Bool(true), Always,
        "Whether the peer would be allowed to change the timeout; Linux never lets it. It is false once `connTimeout` is set.";

    ["QUIC"]
    QuicStreamMode "quic.streamMode", Choice(&["implicit", "explicit"]), Word("implicit"), Before,
        "With \"explicit\", the first flow stands for the connection, and each stream is another flow. [Protocols such as HTTP/3](quic-protocols.md) need that.";
    QuicErrorCode "quic.errorCode", Integer(0, (1 << 62) - 1, None), Unset, Always,
        "The application error code that the peer gets when this flow is aborted or stops reading. On the first flow it is also the code that the connection closes with. Unset, it is 1 for an abort and otherwise 0.";
    QuicErrorReason "quic.errorReason", Text(reason_phrase), Unset, Always,
        "On the first flow, up to 400 bytes of text that the connection closes with.";
    QuicIdleTimeout "quic.idleTimeout", TIMEOUT, Int(60_000), Before,
        "The connection ends after this long without a packet from the peer, or with all its data lost. A quiet connection pings after a third of it, unless `keepAlive` is \"avoid\" or \"prohibit\".";
    QuicMaxStreams "quic.maxStreams", Integer(1, 1 << 20, None), Int(256), Before,
        "The streams of each kind that the peer may have open at once.";
    QuicSharedWindowLimit "quic.sharedWindowLimit", COUNT, Int(512 * MIB), Before,
        "The bytes by which the receive windows of all streams in the context may [grow with their paths](transports.md#speed-and-memory). Past it, this flow's windows grow no further.";
    QuicRetryThreshold "quic.retryThreshold", COUNT, Int(128), Always,
        "With this many handshakes in progress on a socket, a new client must first prove its address.";
    QuicResetKey "quic.resetKey", Secrets(key), EMPTY, Before,
        "A key in hexadecimal with which a restarted listener can reset its old connections. Listeners on different ports or hosts must not share it.";
    QuicQlogDir "quic.qlogDir", Text(folder), Unset, Before,
        "A folder that gets a qlog trace of each connection.";

    ["SCTP"]
    SctpUdpPort "sctp.udpPort", Integer(1, 65_535, None), Int(9899), Before,
        "The listener's UDP port, for SCTP/UDP.";
    SctpCloneStreams "sctp.cloneStreams", Flag, Bool(false), Before,
        "Clones are streams of one association. Both ends must set it.";
    SctpPrimaryAddress "sctp.primaryAddress", Text(endpoint::check_literal), Unset, Always,
        "The peer's address to send to while it can be reached. It reads as the one in use.";

    ["Unix domain sockets"]
    UnixMode "unix.mode", Text(file_mode), Unset, Before,
        "The permissions of a listener's file, as a string in octal such as \"0660\". Only those who may write to it can connect. By default the umask decides.";

    ["Listeners"]
    ReusePort "reusePort", Flag, Bool(false), Before,
        "Let [several listeners](servers.md#several-listeners-on-one-port) of one user share the port. The kernel spreads new peers among them.";
    TransparentProxy "transparentProxy", Flag, Bool(false), Before,
        "Also take connections that the firewall diverts from other addresses (TPROXY). It needs CAP_NET_ADMIN; without that, a warning is logged.";
    ProxyProtocol "proxyProtocol", Flag, Bool(false), Before,
        "Each peer must begin with a [PROXY header](proxies.md#behind-a-load-balancer), which gives `remoteAddress` and `remotePort`. The listener then serves byte streams only.";
    NewConnectionLimit "newConnectionLimit", COUNT, UNLIMITED, Always,
        "How many more flows to announce. It counts down; at 0, peers wait until it is raised.";
    MaxHandshakes "maxHandshakes", AMOUNT, Int(1024), Always,
        "The handshakes in progress at once; the oldest makes room for a new one.";
    MaxPeers "maxPeers", AMOUNT, Int(65_536), Always,
        "The peers that one shared socket serves at once; datagrams from more are dropped.";
    SharedQueueLimit "sharedQueueLimit", AMOUNT, Int(32 * MIB), Always,
        "The bytes of unread datagrams that all flows of one shared socket keep together.";

    ["Facts"]
    ConnState "connState", Fact("string"), Unset, ReadOnly,
        "\"preconnection\", \"listening\", \"establishing\", \"established\", \"closing\" or \"closed\".";
    Role "role", Fact("string"), Unset, ReadOnly, "\"client\", \"server\", \"listener\", or for a rendezvous \"peer\".";
    CanSend "canSend", Fact("boolean"), Unset, ReadOnly, "Whether `taps_write` may be called.";
    CanReceive "canReceive", Fact("boolean"), Unset, ReadOnly, "Whether more data can arrive.";
    SingularTransmissionMsgMaxLen "singularTransmissionMsgMaxLen", Fact("integer"), Unset, ReadOnly,
        "The most bytes that fit in one packet.";
    SendMsgMaxLen "sendMsgMaxLen", Fact("integer"), Unset, ReadOnly,
        "The longest write; 0 if the flow cannot send.";
    DomainName "domain_name", Fact("string"), Unset, ReadOnly, "The host given to `taps_open`.";
    Port "port", Fact("integer"), Unset, ReadOnly,
        "The service's port: the remote one of a client, the bound one of a listener and its flows.";
    Interfaces "interfaces", Fact("JSON"), Unset, ReadOnly,
        "The interfaces that are up: `name`, `type`, `carrier`, `metered`, `pvd` and `addresses`.";
    LocalAddress "localAddress", Fact("string"), Unset, ReadOnly, "The local IP address.";
    RemoteAddress "remoteAddress", Fact("string"), Unset, ReadOnly, "The peer's IP address.";
    LocalAddresses "localAddresses", Fact("JSON"), Unset, ReadOnly,
        "The local IP addresses that the connection uses; several with MPTCP and SCTP.";
    RemoteAddresses "remoteAddresses", Fact("JSON"), Unset, ReadOnly,
        "The same for the peer.";
    LocalDescription "webrtc.localDescription", Fact("string"), Unset, ReadOnly,
        "The SDP offer of a [WebRTC](webrtc.md) flow; or once it has been given the peer's offer, its answer.";
    ChannelId "webrtc.id", Fact("integer"), Unset, ReadOnly, "The id of a data channel.";
    TransportPath "transportPath", Fact("JSON"), Unset, ReadOnly,
        "The [path of an added transport](custom-transports.md#paths) that a client is on: its `id`, `mtu` and `facts`.";
    IcePair "ice.pair", Fact("string"), Unset, ReadOnly,
        "\"direct\", or \"relayed\" if either end of a rendezvous goes through a relay.";
    RemotePort "remotePort", Fact("integer"), Unset, ReadOnly, "The peer's port.";
    SocketDescriptor "socketDescriptor", Fact("integer"), Unset, ReadOnly,
        "The kernel socket of a connected flow, for options that have no property. QUIC, SCTP/UDP, a rendezvous and added transports have none to show; use the [socket hook](servers.md#socket-options). Flows may share it. Do not read, write or close it.";
    SocketDescriptors "socketDescriptors", Fact("JSON"), Unset, ReadOnly,
        "A listener's kernel sockets, to [hand to a successor](servers.md#restarting). Reading it prepares them for that, so `*` leaves it out. Do not close them.";
    UnixPeerUid "unix.peerUid", Fact("integer"), Unset, ReadOnly,
        "The effective user ID that the peer had when it connected, or began to listen.";
    UnixPeerGid "unix.peerGid", Fact("integer"), Unset, ReadOnly, "Its effective group ID.";
    UnixPeerPid "unix.peerPid", Fact("integer"), Unset, ReadOnly, "Its process ID; 0 if that cannot be seen from this PID namespace.";
    Listening "listening", Fact("JSON"), Unset, ReadOnly,
        "A listener's sockets: transport, address, port, and datagrams dropped.";
    HandshakeFailures "handshakeFailures", Fact("integer"), Unset, ReadOnly,
        "The handshakes that failed at a listener.";
    SecurityProtocol "securityProtocol", Fact("string"), Unset, ReadOnly, "The version in use, such as \"TLS 1.3\".";
    PeerCertificates "peerCertificates", Fact("string"), Unset, ReadOnly,
        "The peer's chain as PEM, its own certificate first; \"\" if it sent none.";
    SessionResumed "sessionResumed", Fact("boolean"), Unset, ReadOnly, "Whether the handshake resumed a session.";
    Uuid "uuid", Fact("string"), Unset, ReadOnly, "A random UUID that names the flow.";
    GroupId "groupId", Fact("string"), Unset, ReadOnly, "The `uuid` of the first flow of its group.";
    GroupSize "groupSize", Fact("integer"), Unset, ReadOnly, "The members of its group that have not closed.";
    GroupTotal "groupTotal", Fact("integer"), Unset, ReadOnly, "All that its group has had.";
    QuicStreamId "quic.streamId", Fact("integer"), Unset, ReadOnly, "The ID of the flow's stream, once it has one.";
    QuicPeerErrorCode "quic.peerErrorCode", Fact("integer"), Unset, ReadOnly,
        "The application error code with which the peer reset or stopped the flow's stream, or else closed the connection. It has no value before that.";
    QuicPeerErrorReason "quic.peerErrorReason", Fact("string"), Unset, ReadOnly,
        "The text that the peer closed the connection with. It may hold any character but NUL.";
    SentEarlyData "sentEarlyData", Fact("boolean"), Unset, ReadOnly, "Whether a client sent data with its handshake.";
    BytesSent "bytesSent", Fact("integer"), Unset, ReadOnly, "The bytes handed to the transport.";
    BytesReceived "bytesReceived", Fact("integer"), Unset, ReadOnly, "The bytes that reads returned.";
    DatagramsDropped "datagramsDropped", Fact("integer"), Unset, ReadOnly,
        "Over UDP, the peer's datagrams that were dropped because too many were unread.";
    BytesQueued "bytesQueued", Fact("integer"), Unset, ReadOnly, "The bytes in the send queue.";
    BytesUnacknowledged "bytesUnacknowledged", Fact("integer"), Unset, ReadOnly,
        "The bytes that a reliable transport has taken and the peer has not acknowledged.";
    UnsentLength "unsentLength", Fact("integer"), Unset, ReadOnly,
        "Inside `on_send_failure`, the length of `unsent`.";
    PathStats "pathStats", Fact("JSON"), Unset, ReadOnly,
        "What the transport has measured: `rttMs`, `congestionWindow` in bytes, `packetsSent` and `retransmissions`.";
    Explanation "explanation", Fact("JSON"), Unset, ReadOnly,
        "What was considered, excluded and tried, and when; see [racing](racing.md#the-explanation).";
}

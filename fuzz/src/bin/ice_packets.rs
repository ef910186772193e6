//! Datagrams from the peer of a rendezvous, and from its STUN and TURN server.
//!
//! A piece's kind picks the sender, and whether the piece is made into a signed STUN message. Then its first two
//! bytes are the message's type, and the rest are attributes, each with two bytes for its type and one for its length.
#![no_main]

use std::net::UdpSocket;
use std::sync::LazyLock;

use stun_types::attribute::{AttributeType, RawAttribute};
use stun_types::message::{
    IntegrityAlgorithm::Sha1, IntegrityKey, LongTermKeyCredentials, Message, MessageType,
    MessageWrite, MessageWriteExt, MessageWriteVec, ShortTermCredentials,
};
use taps_fuzz::{Flow, MESSAGES, PORT, SHARED, pieces, with_kept};

const PASSWORD: &str = "0123456789012345678901";
const PROPERTIES: &str =
    "{transport: 'UDP', local_ips: '127.0.0.1', 'ice.turnServers': '127.0.0.1',
    'ice.turnUsername': 'user', 'ice.turnPassword': 'word'}";
const USERNAME: u16 = 6;
/// The two kinds of integrity, and the fingerprint.
const SEALS: [u16; 3] = [8, 0x1c, 0x8028];

static SENDERS: LazyLock<[UdpSocket; 2]> = LazyLock::new(|| {
    [PORT, 3478].map(|port| {
        let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket
    })
});

fn signed(piece: &[u8], id: u128, name: &str, key: &IntegrityKey) -> Option<Vec<u8>> {
    let (kind, mut rest) = piece.split_at_checked(2)?;
    let kind = MessageType::from_bytes(kind).ok()?;
    let mut message = Message::builder(kind, id.into(), MessageWriteVec::new());
    let mut add = |kind, value: &[u8]| {
        message.push_attribute_unchecked(&RawAttribute::new(AttributeType::new(kind), value))
    };
    add(USERNAME, name.as_bytes());
    while let [high, low, length, tail @ ..] = rest {
        let (kind, value) = (u16::from_be_bytes([*high, *low]), tail.get(..usize::from(*length))?);
        (!SEALS.contains(&kind)).then(|| add(kind, value))?;
        rest = &tail[value.len()..];
    }
    message.add_message_integrity_with_key(key, Sha1).ok()?;
    message.add_fingerprint().ok()?;
    Some(message.finish())
}

/// The flow, its lines, and the last request that each sender has got.
fn begin() -> (Flow<'static>, Vec<String>, [u128; 2]) {
    LazyLock::force(&SENDERS);
    let flow = SHARED.with(|context| context.flow(PROPERTIES));
    let lines = flow.rendezvous();
    let peer = format!(
        "ice-ufrag:peer\nice-pwd:{PASSWORD}\ncandidate:1 1 udp 9 127.0.0.1 {PORT} typ host"
    );
    assert!(flow.add_remote(peer.as_bytes()));
    (flow, lines, [0; 2])
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| with_kept(10, begin, |(flow, lines, ids)| {
    let (senders, context) = (&*SENDERS, SHARED.with(|context| *context));
    let own = |name| lines.iter().find_map(|line| line.strip_prefix(name)).unwrap();
    let port: u16 = own("candidate:").split(' ').nth(5).unwrap().parse().unwrap();
    let name = format!("{}:peer", own("ice-ufrag:"));
    let mut buffer = [0; 2048];
    for (kind, piece) in pieces(data).take(12) {
        context.run(1);
        // An answer is for the last request that its sender got.
        let sender = usize::from(kind & 1);
        while let Ok(length) = senders[sender].recv(&mut buffer) {
            if let Ok(request) = Message::from_bytes(&buffer[..length])
                && !request.is_response()
            {
                ids[sender] = request.transaction_id().into();
            }
        }
        let is_answer = piece.first().is_some_and(|high| high & 1 == 1);
        let key = match (sender, is_answer) {
            (0, true) => ShortTermCredentials::new(PASSWORD.into()).make_key(),
            (0, false) => ShortTermCredentials::new(own("ice-pwd:").into()).make_key(),
            _ => {
                LongTermKeyCredentials::new("user".into(), "word".into(), "r".into()).make_key(Sha1)
            }
        };
        let packet = (kind & 2 != 0).then(|| signed(piece, ids[sender], &name, &key)).flatten();
        senders[sender].send_to(packet.as_deref().unwrap_or(piece), ("127.0.0.1", port)).unwrap();
    }
    context.run(2);
    MESSAGES.take();
    flow.is("establishing") || flow.is("established")
}));

//! A WebRTC peer's messages. The peer is dcsctp, on a DTLS rendezvous of libtaps in a context of its own.
//!
//! A piece's kind picks its stream, and its payload protocol or a reset of the stream.
#![no_main]

use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use dcsctp::api::{
    DcSctpSocket, Message, Options, PpId, SendOptions, SocketEvent, SocketState, SocketTime,
    StreamId,
};
use taps_fuzz::{Context, Flow, MESSAGES, pieces, with_kept};

const PROTOCOLS: [u32; 7] = [50, 50, 51, 53, 56, 57, 99];
const STREAMS: u16 = 8;

static FINGERPRINT: LazyLock<String> = LazyLock::new(|| {
    let arguments = "x509 -in certificate.pem -noout -fingerprint -sha256".split(' ');
    let output = Command::new("openssl").args(arguments).output().unwrap().stdout;
    str::from_utf8(&output).unwrap().split_once('=').unwrap().1.trim().into()
});

struct Pair {
    own: Flow<'static>,
    carrier: Flow<'static>,
    engine: Box<dyn DcSctpSocket>,
    clock: Duration,
}

thread_local! {
    static CONTEXTS: &'static [Context; 2] = Box::leak(Box::default());
}

impl Pair {
    fn connect() -> Self {
        let [near, far] = CONTEXTS.with(|contexts| *contexts);
        let own = near.flow("{transport: 'WebRTC', local_ips: '127.0.0.1'}");
        let carrier = far.flow(
            "{transport: 'UDP', local_ips: '127.0.0.1', verification: false, 'ice.role': 'controlling'}",
        );
        carrier.add_identity();
        let own_lines = own.rendezvous();
        let lines: String =
            carrier.rendezvous().iter().map(|line| format!("a={line}\r\n")).collect();
        let offer = format!(
            "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\nm=application 9 UDP/DTLS/SCTP webrtc-datachannel\r\n\
             a=setup:active\r\na=fingerprint:sha-256 {}\r\n{lines}",
            *FINGERPRINT
        );
        assert!(
            own.add_remote(offer.as_bytes()) && carrier.add_remote(own_lines.join("\n").as_bytes())
        );
        while !carrier.is("established") {
            assert!(carrier.is("establishing"));
            near.run(1);
            far.run(1);
        }
        let engine = dcsctp::new_socket("", &Options { mtu: 1100, ..Options::default() });
        let mut pair = Self { own, carrier, engine, clock: Duration::ZERO };
        pair.engine.connect();
        while !pair.own.is("established") {
            assert!(pair.own.is("establishing"));
            pair.exchange();
        }
        pair
    }

    fn exchange(&mut self) {
        let [near, far] = CONTEXTS.with(|contexts| *contexts);
        self.clock += Duration::from_millis(5);
        self.engine.advance_time(SocketTime::zero() + self.clock);
        while let Some(event) = self.engine.poll_event() {
            match event {
                SocketEvent::SendPacket(packet) => _ = self.carrier.write(&packet),
                SocketEvent::OnIncomingStreamReset(streams) => {
                    _ = self.engine.reset_streams(&streams)
                }
                _ => {}
            }
        }
        let packets = |context: &Context| {
            context.run(2);
            MESSAGES.take()
        };
        let early = packets(far);
        packets(near);
        for packet in early.into_iter().chain(packets(far)) {
            self.engine.handle_input(&packet);
        }
        while self.engine.get_next_message().is_some() {}
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| with_kept(500, Pair::connect, |pair| {
    for (kind, payload) in pieces(data).take(16) {
        let stream = StreamId(u16::from(kind) % STREAMS);
        match PROTOCOLS.get(usize::from(kind) / usize::from(STREAMS) % 8) {
            Some(&protocol) => {
                let message = Message::new(stream, PpId(protocol), payload.into());
                let _ = pair.engine.send(message, &SendOptions::default());
            }
            None => _ = pair.engine.reset_streams(&[stream]),
        }
    }
    pair.exchange();
    // No message on a channel may end the connection.
    assert!(pair.own.is("established"));
    pair.engine.state() == SocketState::Connected
}));

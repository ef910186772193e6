//! Datagrams from two peers, for the listeners that sort them: QUIC, DTLS beside UDP, and SCTP/UDP.
//!
//! The first byte picks the listener. Each datagram has one byte for its peer and two for its length.
#![no_main]

use std::net::UdpSocket;

use taps_fuzz::{Context, MESSAGES, PORT};

const LISTENERS: [&str; 4] = [
    "{transport: 'QUIC', security: true}",
    "{transport: 'QUIC', security: true, 'quic.retryThreshold': 0}",
    "{transport: 'UDP', security: 'prefer'}",
    "{transport: 'SCTP/UDP', security: false, 'sctp.udpPort': 7000}",
];

/// The fuzzer would never get past SCTP's CRC-32C.
fn mend_checksum(packet: &mut [u8]) {
    let step = |crc: u32, _| (crc >> 1) ^ (0x82f6_3b78 * (crc & 1));
    packet[8..12].fill(0);
    let sum = !packet.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step));
    packet[8..12].copy_from_slice(&sum.to_le_bytes());
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, mut rest)) = data.split_first() else { return };
    let properties = LISTENERS[usize::from(choice) % LISTENERS.len()];
    // Accepted flows would hold the port, so each input gets a context of its own.
    let context = Context::default();
    let listener = context.flow(properties);
    assert!(listener.set(b"{local_ips: '127.0.0.1'}"));
    listener.add_identity();
    listener.listen(PORT);
    let peers = [0, 1].map(|_| UdpSocket::bind("127.0.0.1:0").unwrap());
    while let [peer, high, low, tail @ ..] = rest {
        let length = usize::from(u16::from_be_bytes([*high, *low])).min(tail.len());
        let mut packet = tail[..length].to_vec();
        if properties.contains("SCTP") && length >= 12 {
            mend_checksum(&mut packet);
        }
        peers[usize::from(peer & 1)].send_to(&packet, ("127.0.0.1", PORT)).unwrap();
        context.run(1);
        rest = &tail[length..];
    }
    context.run(2);
    assert_eq!(listener.properties()["connState"], "listening");
    MESSAGES.take();
});

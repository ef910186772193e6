//! Datagrams from two peers, for the listeners that sort them: QUIC, DTLS beside UDP, and SCTP/UDP.
//!
//! The first byte picks the listener. Each datagram has one byte for its peer and two for its length.
#![no_main]

use std::net::UdpSocket;

use taps_fuzz::{Context, MESSAGES, PORT, pieces, with_kept};

const LISTENERS: [&str; 4] = [
    "{transport: 'QUIC', security: true}",
    "{transport: 'QUIC', security: true, 'quic.retryThreshold': 0}",
    "{transport: 'UDP', security: 'prefer'}",
    "{transport: 'SCTP/UDP', security: false, 'sctp.udpPort': 7003}",
];

/// The fuzzer would never get past SCTP's CRC-32C.
fn mend_checksum(packet: &mut [u8]) {
    let step = |crc: u32, _| (crc >> 1) ^ (0x82f6_3b78 * (crc & 1));
    packet[8..12].fill(0);
    let sum = !packet.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step));
    packet[8..12].copy_from_slice(&sum.to_le_bytes());
}

/// The flows that they accept go only with their context.
fn listen() -> (Context, [UdpSocket; 2]) {
    let context = Context::default();
    for (port, properties) in (PORT..).zip(LISTENERS) {
        let listener = context.flow(properties);
        assert!(listener.set(b"{local_ips: '127.0.0.1'}"));
        if !properties.contains("SCTP") {
            listener.add_identity();
        }
        listener.listen(port);
        std::mem::forget(listener);
    }
    (context, [0, 1].map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()))
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| with_kept(200, listen, |(context, peers)| {
    let Some((&choice, rest)) = data.split_first() else { return true };
    let place = u16::from(choice) % LISTENERS.len() as u16;
    for (peer, packet) in pieces(rest).take(16) {
        let mut packet = packet.to_vec();
        if LISTENERS[usize::from(place)].contains("SCTP") && packet.len() >= 12 {
            mend_checksum(&mut packet);
        }
        peers[usize::from(peer & 1)].send_to(&packet, ("127.0.0.1", PORT + place)).unwrap();
        context.run(1);
    }
    MESSAGES.take();
    true
}));

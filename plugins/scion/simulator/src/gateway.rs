//! Stands before the router of 110. It counts packets, slows the direct link, and lets paths expire.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::sync_channel;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use sciparse::core::view::View;
use sciparse::dataplane_path::view::ScionDpPathViewExt;
use sciparse::packet::view::ScionRawPacketView;

use crate::{DIRECT_LINK, Options};

/// The packets that can wait for the slow link.
const QUEUE: usize = 64;

#[derive(Default)]
pub struct Gateway {
    /// By way of 111, and direct.
    counts: [AtomicU64; 2],
    expiries: Mutex<HashMap<Vec<u8>, SystemTime>>,
}

impl Gateway {
    pub fn start(own: SocketAddr, router: SocketAddr, options: Options) -> io::Result<Arc<Self>> {
        let (gateway, socket) = (Arc::new(Self::default()), UdpSocket::bind(own)?);
        let (slow_link, queue) = sync_channel::<Vec<u8>>(QUEUE);
        let slow_socket = socket.try_clone()?;
        thread::spawn(move || {
            let (mbits, mut free_at) = (options.direct_mbits.unwrap_or(u32::MAX), Instant::now());
            for packet in queue {
                // A late wake-up is made good, but no longer pause.
                free_at = free_at.max(Instant::now() - Duration::from_millis(5))
                    + Duration::from_micros(8 * packet.len() as u64) / mbits;
                thread::sleep(free_at.saturating_duration_since(Instant::now()));
                let _ = slow_socket.send_to(&packet, router);
            }
        });
        let shared = gateway.clone();
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length) = socket.recv(&mut buffer) {
                let packet = &buffer[..length];
                match shared.admit(packet) {
                    Some(true) if options.direct_mbits.is_some() => {
                        _ = slow_link.try_send(packet.into())
                    }
                    Some(_) => _ = socket.send_to(packet, router),
                    None => {}
                }
            }
        });
        Ok(gateway)
    }

    /// Whether it takes the direct link. `None` drops it.
    fn admit(&self, packet: &[u8]) -> Option<bool> {
        let path = ScionRawPacketView::try_from_slice(packet).ok()?.0.header().path();
        let expiries = self.expiries.lock().unwrap_or_else(PoisonError::into_inner);
        if expiries.get(path.as_slice()).is_some_and(|&expiry| expiry < SystemTime::now()) {
            return None;
        }
        let is_direct = path.first_egress_interface() == Some(DIRECT_LINK);
        self.counts[usize::from(is_direct)].fetch_add(1, Relaxed);
        Some(is_direct)
    }

    pub fn allow(&self, path: &[u8], expiry: SystemTime) {
        self.expiries.lock().unwrap_or_else(PoisonError::into_inner).insert(path.into(), expiry);
    }

    pub fn count(&self, is_direct: bool) -> u64 {
        self.counts[usize::from(is_direct)].load(Relaxed)
    }
}

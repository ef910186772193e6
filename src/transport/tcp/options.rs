//! The socket options that properties ask of TCP.

use std::io;
use std::time::Duration;

use socket2::{Socket, TcpKeepalive};

use crate::properties::{Id, PropertySet, Value};
use crate::text::quoted;

pub struct Options<'a> {
    pub no_delay: bool,
    traffic_class: u8,
    keep_alive: Option<Option<Duration>>,
    algorithms: Vec<&'a str>,
    pub user_timeout: Option<Duration>,
}

impl<'a> Options<'a> {
    /// Those of a new socket.
    pub const KERNEL: Self = Self {
        no_delay: false,
        traffic_class: 0,
        keep_alive: None,
        algorithms: Vec::new(),
        user_timeout: None,
    };

    pub fn of(properties: &'a PropertySet) -> Self {
        Self {
            no_delay: properties.has_no_delay(),
            traffic_class: properties.traffic_class(),
            keep_alive: properties.keep_alive(),
            algorithms: properties.congestion_algorithms(),
            user_timeout: user_timeout(properties),
        }
    }

    /// Makes a system call for each option that differs from `current`.
    pub fn apply(&self, socket: &Socket, ipv6: bool, current: &Options<'_>) -> io::Result<()> {
        if self.no_delay != current.no_delay {
            socket.set_tcp_nodelay(self.no_delay)?;
        }
        if self.traffic_class != current.traffic_class {
            let class = self.traffic_class.into();
            match if ipv6 { socket.set_tclass_v6(class) } else { socket.set_tos_v4(class) } {
                // MPTCP lacks IPV6_TCLASS. A mark is only a wish, which any router may ignore too.
                Err(error)
                    if matches!(
                        error.raw_os_error(),
                        Some(libc::EOPNOTSUPP | libc::ENOPROTOOPT)
                    ) =>
                {
                    log::info!("the kernel cannot mark this socket's packets: {error}")
                }
                outcome => outcome?,
            }
        }
        if self.user_timeout != current.user_timeout {
            socket.set_tcp_user_timeout(self.user_timeout)?;
        }
        match self.keep_alive {
            unchanged if unchanged == current.keep_alive => {}
            None => socket.set_keepalive(false)?,
            Some(None) => socket.set_keepalive(true)?,
            Some(Some(period)) => {
                let period = Duration::from_secs(period.as_millis().div_ceil(1000) as u64);
                socket.set_tcp_keepalive(
                    &TcpKeepalive::new().with_time(period).with_interval(period),
                )?;
            }
        }
        if self.algorithms != current.algorithms {
            self.choose_algorithm(socket, !current.algorithms.is_empty())?;
        }
        Ok(())
    }

    fn choose_algorithm(&self, socket: &Socket, was_chosen: bool) -> io::Result<()> {
        if self.algorithms.iter().any(|name| socket.set_tcp_congestion(name.as_bytes()).is_ok()) {
            return Ok(());
        }
        if let Some(name) = self.algorithms.first() {
            log::info!("congestion control {} is unavailable; using the system's", quoted(name));
        }
        if was_chosen {
            let fresh = Socket::new(socket.domain()?, socket2::Type::STREAM, None)?;
            socket.set_tcp_congestion(&fresh.tcp_congestion()?)?;
        }
        Ok(())
    }
}

pub fn user_timeout(properties: &PropertySet) -> Option<Duration> {
    let is_enabled = |_: &_| properties.effective(Id::TcpUserTimeoutEnabled) == Value::Bool(true);
    properties
        .time(Id::ConnTimeout)
        .or_else(|| properties.time(Id::TcpUserTimeoutValue).filter(is_enabled))
}

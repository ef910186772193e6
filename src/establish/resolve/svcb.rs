//! Reads SVCB and HTTPS records (RFC 9460) from a DNS response.

use std::net::IpAddr;

use super::dns::Service;

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn number(&mut self) -> Option<u16> {
        self.take(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]]))
    }

    fn counted(&mut self) -> Option<&'a [u8]> {
        self.number().and_then(|length| self.take(length.into()))
    }

    /// A target is never compressed, and other names are only skipped, so pointers are not followed.
    fn name(&mut self) -> Option<String> {
        let mut labels = Vec::new();
        loop {
            match self.take(1)?[0] {
                0 => return Some(labels.join(".")),
                0xc0.. => return self.take(1).map(|_| String::new()),
                length => labels.push(String::from_utf8_lossy(self.take(length.into())?)),
            }
        }
    }
}

/// Whether a protocol runs over QUIC; `None` if its name does not tell.
fn is_over_quic(alpn: &[u8]) -> Option<bool> {
    match alpn {
        b"doq" | [b'h', b'3', ..] => Some(true),
        b"h2" | b"dot" | b"http/1.1" => Some(false),
        _ => None,
    }
}

/// `None` for a record that is malformed, or needs something that is not understood.
fn record(mut data: Reader<'_>, is_https: bool) -> Option<Service> {
    let mut service =
        Service { priority: data.number()?, host: data.name()?, ..Service::default() };
    // HTTPS implies HTTP/1.1.
    let (mut kinds, mut has_default) = (Vec::new(), is_https);
    while !data.0.is_empty() {
        let (key, mut value) = (data.number()?, Reader(data.counted()?));
        match key {
            0 if std::iter::from_fn(|| value.number())
                .any(|mandatory| !matches!(mandatory, 1..=4 | 6)) =>
            {
                return None;
            }
            1 => {
                while let Some(&[length]) = value.take(1) {
                    kinds.push(is_over_quic(value.take(length.into())?));
                }
            }
            2 => has_default = false,
            3 => service.port = value.number()?,
            4 => service
                .hints
                .extend(value.0.as_chunks::<4>().0.iter().take(8).map(|&ip| IpAddr::from(ip))),
            6 => service
                .hints
                .extend(value.0.as_chunks::<16>().0.iter().take(8).map(|&ip| IpAddr::from(ip))),
            _ => {}
        }
    }
    kinds.extend(has_default.then_some(Some(false)));
    kinds.dedup();
    service.multiplexed =
        if let ([only], 1..) = (&kinds[..], service.priority) { *only } else { None };
    Some(service)
}

pub fn parse(response: &[u8], kind: u16) -> Vec<Service> {
    let mut services = Vec::new();
    let mut read = || {
        let mut reader = Reader(response.get(4..)?);
        let (questions, answers) = (reader.number()?, reader.number()?);
        reader.take(4)?;
        (0..questions).try_for_each(|_| reader.name().and_then(|_| reader.take(4)).map(drop))?;
        for _ in 0..answers {
            let (_, found, _, data) =
                (reader.name()?, reader.number()?, reader.take(6)?, reader.counted()?);
            services.extend(record(Reader(data), kind == 65).filter(|_| found == kind));
        }
        Some(())
    };
    read();
    services
}

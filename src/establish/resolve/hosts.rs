//! The hosts file (hosts(5)), and the names that always mean this host.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use memchr::memmem::Finder;

use super::dns::MAX_RECORDS;

/// A block list has megabytes, so the file is searched in pieces, and only matching lines are parsed.
const PIECE: u64 = 64 * 1024;
const LOOPBACK: [IpAddr; 2] = [IpAddr::V6(Ipv6Addr::LOCALHOST), IpAddr::V4(Ipv4Addr::LOCALHOST)];

/// The line's address, if `name` is one of its names.
fn address_in(line: &[u8], name: &[u8]) -> Option<IpAddr> {
    let line = line.split(|&byte| byte == b'#').next()?;
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let address = words.next()?;
    words.find(|word| word.strip_suffix(b".").unwrap_or(word) == name)?;
    let address = str::from_utf8(address).ok()?.trim_start_matches('\u{feff}');
    address.parse().ok().map(|address: IpAddr| address.to_canonical())
}

fn search(name: &str, found: &mut Vec<IpAddr>) -> io::Result<()> {
    let mut file = BufReader::new(File::open("/etc/hosts")?);
    let finder = Finder::new(name);
    let mut piece = Vec::new();
    while (&mut file).take(PIECE).read_to_end(&mut piece)? > 0 {
        file.read_until(b'\n', &mut piece)?;
        piece.make_ascii_lowercase();
        let mut rest = &piece[..];
        while let Some(place) = finder.find(rest) {
            let start = memchr::memrchr(b'\n', &rest[..place]).unwrap_or(0);
            let end = memchr::memchr(b'\n', &rest[place..]).map_or(rest.len(), |end| place + end);
            let address = address_in(&rest[start..end], name.as_bytes());
            found.extend(address.filter(|new| found.len() < MAX_RECORDS && !found.contains(new)));
            rest = &rest[end..];
        }
        piece.clear();
    }
    Ok(())
}

/// RFC 6761 section 6.3.
pub fn is_localhost(name: &str) -> bool {
    name.trim_end_matches('.').rsplit('.').next() == Some("localhost")
}

/// `name` is in lower case.
pub fn addresses(name: &str) -> Vec<IpAddr> {
    let mut found = Vec::new();
    if let Err(error) = search(name.trim_end_matches('.'), &mut found) {
        log::debug!("cannot read the hosts file: {error}");
    }
    if is_localhost(name) && found.iter().all(|address| LOOPBACK.contains(address)) {
        return LOOPBACK.into();
    }
    found
}

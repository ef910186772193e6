//! The system's settings for DNS, read as glibc reads them (resolv.conf(5)).

use std::time::Duration;

use super::environment;

/// glibc's MAXNS, RES_MAXNDOTS, RES_MAXRETRANS and RES_MAXRETRY.
const MAX_SERVERS: usize = 3;
const MAX_NDOTS: u32 = 15;
const MAX_TIMEOUT: u32 = 30;
const MAX_ATTEMPTS: u32 = 5;

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct ResolvConf {
    /// As "address:port", or "[address]:port" with an optional "%interface".
    pub servers: Vec<String>,
    search: Vec<String>,
    ndots: u32,
    pub timeout: Option<Duration>,
    pub attempts: Option<u32>,
    pub rotate: bool,
    pub use_tcp: bool,
    pub no_aaaa: bool,
    /// The AAAA query waits for the answer to the A query.
    pub single_request: bool,
    no_tld_query: bool,
}

/// Comments may be in any code page. A file that is missing has no settings.
fn read(path: &str) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned()
}

fn server(text: &str) -> Option<String> {
    let (address, zone) = text.split_at(text.find('%').unwrap_or(text.len()));
    let address = std::net::SocketAddr::new(address.parse().ok()?, 53);
    Some(format!("{address}{zone}"))
}

impl ResolvConf {
    pub fn read() -> Self {
        let mut text = read("/etc/resolv.conf");
        for (keyword, variable) in [("search", "LOCALDOMAIN"), ("options", "RES_OPTIONS")] {
            text.extend(environment(variable).map(|value| format!("\n{keyword} {value}")));
        }
        Self::parse(&text, &super::host_name())
    }

    fn parse(text: &str, host_name: &str) -> Self {
        let mut conf = Self { ndots: 1, ..Self::default() };
        let mut search = None;
        for line in text.lines() {
            let Some((keyword, rest)) = line.split_once([' ', '\t']) else { continue };
            let words = rest.split_ascii_whitespace();
            let mut words = words.take_while(|word| !word.starts_with(['#', ';'])).peekable();
            match keyword {
                _ if words.peek().is_none() => {}
                "nameserver" => conf.servers.extend(words.next().and_then(server)),
                "domain" => search = Some(words.take(1).collect()),
                "search" => search = Some(words.collect()),
                "options" => words.for_each(|option| conf.set_option(option)),
                _ => {}
            }
        }
        conf.servers.truncate(MAX_SERVERS);
        if conf.servers.is_empty() {
            conf.servers.push("127.0.0.1:53".into());
        }
        let own_domain = host_name.split_once('.').map(|(_, domain)| domain);
        let search: Vec<&str> = search.unwrap_or_else(|| own_domain.into_iter().collect());
        conf.search = search.iter().map(|domain| domain.trim_matches('.').to_owned()).collect();
        conf
    }

    fn set_option(&mut self, option: &str) {
        let (name, number) = option.split_once(':').unwrap_or((option, ""));
        match (name, number.parse::<u32>()) {
            ("ndots", Ok(dots)) => self.ndots = dots.min(MAX_NDOTS),
            ("timeout", Ok(seconds)) => {
                self.timeout = Some(Duration::from_secs(seconds.clamp(1, MAX_TIMEOUT).into()))
            }
            ("attempts", Ok(count)) => self.attempts = Some(count.clamp(1, MAX_ATTEMPTS)),
            ("rotate", _) => self.rotate = true,
            ("use-vc", _) => self.use_tcp = true,
            ("no-aaaa", _) => self.no_aaaa = true,
            ("single-request", _) => self.single_request = true,
            ("no-tld-query" | "no_tld_query", _) => self.no_tld_query = true,
            _ => {}
        }
    }

    /// The names to try for `name`, in order.
    pub fn full_names(&self, name: &str) -> Vec<String> {
        if name.ends_with('.') {
            return vec![name.to_owned()];
        }
        let dots = name.matches('.').count();
        let is_first = dots >= self.ndots as usize;
        let is_last = dots > 0 || !self.no_tld_query || self.search.is_empty();
        // The root, in the search list, stands for the name as it is.
        let domains = self.search.iter().map(String::as_str);
        let domains =
            is_first.then_some("").into_iter().chain(domains).chain(is_last.then_some(""));
        let mut names = Vec::new();
        for domain in domains {
            let full = if domain.is_empty() { name.to_owned() } else { format!("{name}.{domain}") };
            if !names.contains(&full) {
                names.push(full);
            }
        }
        names
    }
}

/// Whether nsswitch.conf(5) puts DNS ahead of the hosts file.
pub fn is_dns_first() -> bool {
    let text = read("/etc/nsswitch.conf");
    let sources = text.lines().find_map(|line| line.trim_start().strip_prefix("hosts:"));
    let mut sources = sources.unwrap_or_default().split([' ', '\t', '[']);
    sources.find(|source| matches!(*source, "files" | "dns") || source.starts_with('#'))
        == Some("dns")
}

//! The system's settings for DNS.

use super::environment;

/// The resolver's search domains, and its `ndots` (resolv.conf(5)).
pub fn search_domains() -> (Vec<String>, usize) {
    let mut text = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    for (keyword, variable) in [("search", "LOCALDOMAIN"), ("options", "RES_OPTIONS")] {
        text.extend(environment(variable).map(|value| format!("\n{keyword} {value}")));
    }
    let (mut domains, mut ndots) = (Vec::new(), 1);
    for mut words in text
        .lines()
        .map(|line| line.split(['#', ';']).next().unwrap_or_default().split_whitespace())
    {
        match words.next() {
            Some("search" | "domain") => {
                domains = words.map(|word| word.trim_matches('.').to_owned()).collect()
            }
            Some("options") => {
                ndots = words
                    .rev()
                    .find_map(|word| word.strip_prefix("ndots:")?.parse().ok())
                    .unwrap_or(ndots)
            }
            _ => {}
        }
    }
    domains.retain(|domain| !domain.is_empty());
    (domains, ndots)
}

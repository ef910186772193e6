//! The proxy that curl's environment variables name. A set-uid program sees none of them.

use crate::error::Result;
use crate::policy::{Pattern, Sort};
use crate::properties::endpoint::Host;
use crate::properties::proxy_url::ProxyUrl;
use crate::properties::{Id, PropertySet};
use crate::sys;

/// HTTP_PROXY is left out, as a web server sets it from a request's header for its CGI programs.
const CLEAR: [&str; 3] = ["http_proxy", "all_proxy", "ALL_PROXY"];
const SECURE: [&str; 4] = ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"];

fn first_set(names: &[&'static str]) -> Option<(&'static str, String)> {
    names.iter().find_map(|&name| Some((name, sys::environment(name)?)))
}

pub fn proxy_for(properties: &PropertySet, host: Option<&Host>) -> Result<Option<ProxyUrl>> {
    let is_secure = properties.security().wants() || properties.flag(Id::StartTls);
    let Some((name, mut url)) = first_set(if is_secure { &SECURE } else { &CLEAR }) else {
        return Ok(None);
    };
    if first_set(&["no_proxy", "NO_PROXY"]).is_some_and(|(_, list)| is_exempt(host, &list)) {
        return Ok(None);
    }
    if !url.contains("://") {
        url.insert_str(0, "http://");
    }
    ProxyUrl::parse(&url)
        .map(Some)
        .map_err(|error| error.during(format_args!("the variable {name}")))
}

/// A name in the list stands for all below it too, and an address may have a prefix length.
fn is_exempt(host: Option<&Host>, list: &str) -> bool {
    let covers = |entry: &str| match host {
        Some(Host::Name(name)) => {
            let domain = entry.trim_matches('.').to_ascii_lowercase();
            let rest = name.trim_end_matches('.').strip_suffix(&domain);
            rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        }
        Some(Host::Literal(address)) => Pattern::parse(&entry.into(), Sort::Address)
            .is_ok_and(|prefix| prefix.fits(&address.ip().to_string().into())),
        None => false,
    };
    list.trim() == "*" || list.split([',', ' ', '\t']).any(covers)
}

//! A profile as rustls wants it.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::server::NoServerSessionStorage;
use rustls::{ClientConfig, ServerConfig, SupportedCipherSuite, version};

use super::plugs::{Judge, Keys, Sealer, Shelf};
use crate::error::{Error, Result};
use crate::properties::Id;
use crate::security::identity::Identity;
use crate::security::negotiation::Negotiation;
use crate::security::profile::{Profile, Role};
use crate::security::{Protocol, failure, settings};
use crate::text;

/// rustls resumes a session only with the very verifier and keys that made it, so these are built
/// once, and copied for each connection.
pub struct Config {
    judge: Arc<Judge>,
    client: Option<ClientConfig>,
    server: Option<ServerConfig>,
}

pub fn suite_name(suite: SupportedCipherSuite) -> String {
    format!("{:?}", suite.suite()).replace("TLS13_", "TLS_")
}

fn provider(profile: &Profile) -> CryptoProvider {
    let suite = |name| {
        aws_lc_rs::ALL_CIPHER_SUITES.iter().copied().find(|&suite| suite_name(suite) == name)
    };
    let group = |name| {
        aws_lc_rs::ALL_KX_GROUPS
            .iter()
            .copied()
            .find(|group| text::same_name(&format!("{:?}", group.name()), name))
    };
    CryptoProvider {
        cipher_suites: settings::chosen(&profile.properties, Id::Ciphersuite)
            .into_iter()
            .filter_map(suite)
            .collect(),
        kx_groups: settings::chosen(&profile.properties, Id::SupportedGroup)
            .into_iter()
            .filter_map(group)
            .collect(),
        ..aws_lc_rs::default_provider()
    }
}

fn build(profile: &Profile) -> Result<Config> {
    let allowed = Protocol::Tls.versions(&profile.properties, false).map_err(failure)?;
    let mut provider = provider(profile);
    // The post-quantum group does not exist in 1.2.
    let v1_2 = allowed.v1_2
        && provider
            .kx_groups
            .iter()
            .any(|group| group.usable_for_version(rustls::ProtocolVersion::TLSv1_2));
    provider
        .cipher_suites
        .retain(|suite| if suite.tls13().is_some() { allowed.v1_3 } else { v1_2 });
    let versions = [(allowed.v1_3, &version::TLS13), (v1_2, &version::TLS12)];
    let versions: Vec<_> = versions
        .into_iter()
        .filter_map(|(is_allowed, version)| is_allowed.then_some(version))
        .collect();
    let unusable = |error| failure(format!("the security settings do not go together: {error}"));
    let (provider, judge) = (Arc::new(provider), Arc::new(Judge::new(profile)));
    let keys = Arc::new(Keys::new(profile, profile.credentials.identities.clone()));
    let alpn =
        profile.properties.list(Id::Alpn).iter().map(|name| name.clone().into_bytes()).collect();
    let key_log = profile
        .key_log
        .clone()
        .map_or(Arc::new(rustls::NoKeyLog) as Arc<dyn rustls::KeyLog>, |log| log);

    if profile.role == Role::Client {
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(unusable)?;
        let mut client = builder
            .dangerous()
            .with_custom_certificate_verifier(judge.clone())
            .with_client_cert_resolver(keys);
        (client.alpn_protocols, client.key_log, client.resumption) =
            (alpn, key_log, Resumption::disabled());
        return Ok(Config { judge, client: Some(client), server: None });
    }
    let builder = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
        .map_err(unusable)?;
    let mut server = builder.with_client_cert_verifier(judge.clone()).with_cert_resolver(keys);
    (server.alpn_protocols, server.key_log) = (alpn, key_log);
    server.session_storage = Arc::new(NoServerSessionStorage {});
    server.ticketer = Arc::new(Sealer(profile.tickets.clone()));
    Ok(Config { judge, client: None, server: Some(server) })
}

fn shared(profile: &Profile) -> Result<&Config> {
    match profile.for_rustls.get() {
        Some(config) => Ok(config),
        None => build(profile).map(|config| profile.for_rustls.get_or_init(|| config)),
    }
}

pub fn client(negotiation: &Negotiation) -> Result<Arc<ClientConfig>> {
    let mut config = shared(&negotiation.profile)?
        .client
        .clone()
        .ok_or_else(|| failure("the profile is a server's"))?;
    if let Some(key) = negotiation.session_key.clone() {
        config.resumption = Resumption::store(Arc::new(Shelf {
            sessions: negotiation.profile.sessions.clone(),
            key,
        }));
    }
    Ok(Arc::new(config))
}

pub fn server(negotiation: &Negotiation, identity: Option<Arc<Identity>>) -> Result<ServerConfig> {
    let mut config = shared(&negotiation.profile)?
        .server
        .clone()
        .ok_or_else(|| failure("the profile is a client's"))?;
    config.cert_resolver =
        Arc::new(Keys::new(&negotiation.profile, identity.into_iter().collect()));
    Ok(config)
}

/// What the verifier had against a certificate in the call that just failed.
pub fn take_rejection(negotiation: &Negotiation) -> Option<Error> {
    negotiation.profile.for_rustls.get()?.judge.take_rejection()
}

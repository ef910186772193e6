//! A profile as rustls wants it.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, SupportedKxGroup, aws_lc_rs};
use rustls::server::NoServerSessionStorage;
use rustls::{
    ClientConfig, NamedGroup, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion, version,
};

use super::adapters::{
    CertificateVerifier, ClientSessions, IdentityResolver, ServerSessions, Ticketer,
};
use super::suites;
use crate::error::{Error, Result};
use crate::properties::Id;
use crate::security::identity::Identity;
use crate::security::negotiation::Negotiation;
use crate::security::profile::Profile;
use crate::security::{MAX_EARLY_DATA, Protocol, failure, settings};
use crate::text;

/// rustls resumes a session only with the very verifier and keys that made it, so these are built
/// once, and shared by the configurations of all connections.
pub struct Config {
    verifier: Arc<CertificateVerifier>,
    keys: Arc<IdentityResolver>,
    server_sessions: Arc<ServerSessions>,
    provider: Arc<CryptoProvider>,
    versions: Vec<&'static SupportedProtocolVersion>,
}

pub fn suite_name(suite: SupportedCipherSuite) -> String {
    settings::suite_name(suite.suite())
}

fn provider(profile: &Profile) -> CryptoProvider {
    let suite = |name| suites::all_suites().find(|&suite| suite_name(suite) == name);
    let group = |name| {
        suites::all_groups().find(|group| text::same_name(&format!("{:?}", group.name()), name))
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
    provider
        .kx_groups
        .retain(|group| allowed.v1_3 || group.usable_for_version(rustls::ProtocolVersion::TLSv1_2));
    Ok(Config {
        verifier: Arc::new(CertificateVerifier::new(profile)),
        keys: Arc::new(IdentityResolver::new(profile, profile.credentials.identities.clone())),
        server_sessions: Arc::new(ServerSessions::new(profile.tickets.lifetime)),
        provider: Arc::new(provider),
        versions,
    })
}

fn unusable(error: rustls::Error) -> Error {
    failure(format!("the security settings do not go together: {error}"))
}

fn alpn(profile: &Profile) -> Vec<Vec<u8>> {
    profile.properties.list(Id::Alpn).iter().map(|name| name.clone().into_bytes()).collect()
}

fn key_log(profile: &Profile) -> Arc<dyn rustls::KeyLog> {
    profile.key_log.clone().map_or(Arc::new(rustls::NoKeyLog) as Arc<dyn rustls::KeyLog>, |log| log)
}

fn shared(profile: &Profile) -> Result<&Config> {
    match profile.for_rustls.get() {
        Some(config) => Ok(config),
        None => build(profile).map(|config| profile.for_rustls.get_or_init(|| config)),
    }
}

pub fn client(negotiation: &Negotiation) -> Result<Arc<ClientConfig>> {
    let profile = &negotiation.profile;
    let Config { verifier, keys, provider, versions, .. } = shared(profile)?;
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(versions)
        .map_err(unusable)?;
    let mut config = builder
        .dangerous()
        .with_custom_certificate_verifier(verifier.clone())
        .with_client_cert_resolver(keys.clone());
    (config.alpn_protocols, config.key_log) = (alpn(profile), key_log(profile));
    config.resumption = match negotiation.session_key.clone() {
        Some(key) => {
            negotiation.suspects_session.set(profile.sessions.has(&key));
            Resumption::store(Arc::new(ClientSessions { sessions: profile.sessions.clone(), key }))
        }
        None => Resumption::disabled(),
    };
    config.enable_early_data = negotiation.has_early_data;
    Ok(Arc::new(config))
}

/// `groups` are those that the client offers.
pub fn server(
    negotiation: &Negotiation,
    identity: Option<Arc<Identity>>,
    groups: &[NamedGroup],
) -> Result<ServerConfig> {
    let profile = &negotiation.profile;
    let Config { verifier, server_sessions, provider, versions, .. } = shared(profile)?;
    // Left to itself, rustls takes secp384r1 over x25519, at the cost of a round trip. So of those
    // that also work in version 1.2, it gets only the best that the client has.
    let is_classic =
        |group: &&dyn SupportedKxGroup| group.usable_for_version(rustls::ProtocolVersion::TLSv1_2);
    let mut provider = (**provider).clone();
    if let Some(best) = provider
        .kx_groups
        .iter()
        .position(|group| is_classic(group) && groups.contains(&group.name()))
    {
        let name = provider.kx_groups[best].name();
        provider.kx_groups.truncate(best + 1);
        provider.kx_groups.retain(|group| !is_classic(group) || group.name() == name);
    }
    let builder = ServerConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(versions)
        .map_err(unusable)?;
    let keys = Arc::new(IdentityResolver::new(profile, identity.into_iter().collect()));
    let mut config = builder.with_client_cert_verifier(verifier.clone()).with_cert_resolver(keys);
    (config.alpn_protocols, config.key_log) = (alpn(profile), key_log(profile));
    // rustls takes early data only from sessions that it stores, so that each is used once.
    if negotiation.has_early_data && profile.properties.list(Id::TicketKeys).is_empty() {
        config.session_storage = server_sessions.clone();
        (config.max_early_data_size, config.send_half_rtt_data) = (MAX_EARLY_DATA as u32, true);
    } else {
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.ticketer = Arc::new(Ticketer(profile.tickets.clone()));
    }
    Ok(config)
}

/// What the verifier had against a certificate in the call that just failed.
pub fn take_rejection(negotiation: &Negotiation) -> Option<Error> {
    negotiation.profile.for_rustls.get()?.verifier.take_rejection()
}

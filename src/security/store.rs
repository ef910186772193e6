//! What a context keeps for its handshakes, so that nothing is parsed twice.

use std::cell::RefCell;
use std::rc::Rc;

use super::anchors;
use super::identity::{self, Credentials, Parts};
use super::pem::Pem;
use super::profile::{Profile, Role};
use super::question::{self, Answer};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::text;

const PROFILES_KEPT: usize = 64;

#[derive(Default)]
pub struct Store {
    identities: RefCell<identity::Parsed>,
    roots: RefCell<anchors::Parsed>,
    /// Most recently used last.
    profiles: RefCell<Vec<Rc<Profile>>>,
    pub(super) questions: Rc<question::Register>,
    #[cfg(feature = "boringssl")]
    pub(super) first_flights: RefCell<super::replay::FirstFlights>,
}

impl Store {
    pub fn answer(&self, id: u64, answer: Answer) -> Result<()> {
        self.questions.answer(id, answer)
    }

    pub fn answer_identity(&self, id: u64, pem: Option<Pem>) -> Result<()> {
        let question = self.questions.find(id)?;
        let pem = pem.map(|pem| pem.decrypted(&question.properties)).transpose()?;
        let identity =
            pem.map(|pem| self.identities.borrow_mut().identity(&pem, &pem)).transpose()?;
        self.answer(id, Answer::Identity(identity))
    }

    pub fn add_identity(
        &self,
        credentials: &Credentials,
        properties: &PropertySet,
        pem: Pem,
        parts: Parts,
    ) -> Result<Credentials> {
        credentials.with(&mut self.identities.borrow_mut(), properties, pem, parts)
    }

    pub(super) fn profile(
        &self,
        properties: &Rc<PropertySet>,
        credentials: &Credentials,
        role: Role,
    ) -> Result<Rc<Profile>> {
        let mut key = format!("{role:?} {} {}", credentials.asks_trust, credentials.asks_identity);
        for &id in Id::security_parameters()
            .iter()
            .filter(|&&id| properties.is_set(id) && id != Id::ServerName)
        {
            key += &format!(" {id:?}={:?}", properties.get(id));
        }
        let pins = properties.list(Id::PinnedServerCertificate).iter().map(String::as_str);
        key.extend(
            pins.chain(properties.text(Id::RevocationLists))
                .map(|path| self.roots.borrow_mut().stamp(path.as_ref())),
        );
        let anchors = properties.text(Id::TrustAnchors);
        if anchors.is_some() || role == Role::Client && properties.flag(Id::Verification) {
            key += &self.roots.borrow_mut().stamp_of_roots(anchors);
        }
        key.extend(credentials.identities.iter().map(|identity| text::hex(&identity.digest)));

        let mut profiles = self.profiles.borrow_mut();
        let profile = match profiles.iter().position(|profile| profile.key == key) {
            Some(place) => profiles.remove(place),
            None => Rc::new(Profile::new(
                &mut self.roots.borrow_mut(),
                key,
                properties,
                credentials,
                role,
            )?),
        };
        if profiles.len() == PROFILES_KEPT {
            profiles.remove(0);
        }
        profiles.push(profile.clone());
        Ok(profile)
    }
}

//! A candidate as others see it: rules, NEAT's policy model, and the application's hook.

use serde_json::{Value as Json, json};

use super::measurements::Figures;
use crate::establish::race::record::Candidate;
use crate::establish::select::policy::Request;
use crate::policy::Key;
use crate::policy::neat::{Property, Set};
use crate::properties::{Id, Preference, PropertySet, Value};
use crate::text::same_name;

/// The application's ranking hook. It returns the places of those to try, in order.
pub type Ranker = Box<dyn Fn(&[(&Candidate, Figures)]) -> Vec<usize>>;

impl Candidate {
    pub(in crate::establish) fn fact(&self, request: &Request, key: &Key) -> Json {
        match key {
            Key::Transport => self.stack.name().into(),
            Key::Interface => self.link().into_iter().flat_map(|link| link.names()).collect(),
            Key::Pvd => self.link().map(|link| link.domains.clone()).into(),
            Key::RemoteIp => self.address.is_none().then(|| self.remote.ip().to_string()).into(),
            Key::LocalIp => self.network.map(|ip| ip.to_string()).into(),
            Key::Path(name) => {
                let traits = self.offer.iter().flat_map(|offer| offer.traits());
                let named = traits.filter(|(known, _)| known.eq_ignore_ascii_case(name));
                named.last().map(|(_, value)| value).unwrap_or_default()
            }
            _ => request.fact(key),
        }
    }

    /// What tells it from the others.
    fn identity(&self) -> [(&'static str, Json); 4] {
        [
            ("interface", self.link().map(|link| link.name.clone()).into()),
            ("local_ip", self.network.map(|ip| ip.to_string()).into()),
            ("remote_ip", self.address.is_none().then(|| self.remote.ip().to_string()).into()),
            ("path_id", self.offer.as_ref().map(|offer| &*offer.id).into()),
        ]
    }

    pub(in crate::establish) fn to_request(
        &self,
        properties: &PropertySet,
        request: &Request,
        figures: Figures,
    ) -> Set {
        let mut set = shareable(properties);
        let precedence = properties.precedence(Id::Transport);
        if precedence > 0 || !set.0.contains_key("transport") {
            set.put("transport", self.stack.name(), precedence);
        }
        let version = self.address.is_none().then_some(if self.remote.is_ipv6() { 6 } else { 4 });
        let place = [
            ("domain_name", request.fact(&Key::Destination)),
            ("port", self.remote.port().into()),
            ("ip_version", version.into()),
            ("remote_address", self.address.as_deref().into()),
        ];
        for (name, value) in self.offer.iter().flat_map(|offer| offer.traits()) {
            set.put_fact(&format!("path_{name}"), &value);
        }
        set.put("in_use", self.choice.is_some().then_some(true), 1);
        self.identity().into_iter().chain(place).for_each(|(key, value)| set.put(key, value, 2));
        for (key, figure) in
            [("rtt", figures.rtt_ms), ("loss", figures.loss), ("throughput", figures.throughput)]
        {
            set.put(key, figure, 1);
        }
        if let Some(link) = self.link() {
            set.put("interface_type", link.kind.clone(), 1);
            set.put("metered", link.is_metered, 1);
        }
        set
    }

    /// A transport that was not eligible by itself has to be named.
    pub(in crate::establish) fn is_meant_by(&self, answer: &Set) -> bool {
        let named = answer.0.get("transport").map(Property::value);
        named.map_or(!self.is_spare_stack, |name| {
            name.as_str().is_some_and(|name| same_name(name, self.stack.name()))
        }) && self
            .identity()
            .into_iter()
            .all(|(key, value)| value.is_null() || answer.allows(key, value))
            && (self.offer.is_some() || !answer.0.contains_key("path_id"))
    }

    /// A node for the manager's CIB.
    pub(in crate::establish) fn to_feedback(
        &self,
        properties: &PropertySet,
        request: &Request,
        has_won: bool,
    ) -> Json {
        let mut set = self.to_request(properties, request, Figures::default());
        let mut link = Set::default();
        link.0.extend(set.0.remove_entry("interface"));
        set.put("transport", self.stack.name(), 1);
        set.0.remove("in_use");
        set.put("__cached", true, 1);
        set.put(
            "__he_elapsed",
            self.ended.zip(self.started).map(|(end, start)| (end - start) as f64 / 1000.0),
            1,
        );
        let outcome = Property::new(&has_won.into(), 1)
            .map(|outcome| outcome.scored(if has_won { 5.0 } else { -5.0 }));
        set.0.extend(outcome.map(|outcome| ("__he_candidate_success".into(), outcome)));
        json!([{"link": true, "match": [link.to_json()], "properties": set.to_json()}])
    }
}

/// The flow's properties, without any that hold a secret or say how it is secured.
fn shareable(properties: &PropertySet) -> Set {
    let mut set = Set::default();
    for (name, value) in properties.all_own() {
        set.put(if name.starts_with("__") { &name } else { &name[1..] }, value, 1);
    }
    let is_private =
        |id: &Id| Id::security_parameters().contains(id) || id.is_secret() || *id == Id::Transport;
    for &id in Id::ALL
        .iter()
        .filter(|&&id| (properties.is_set(id) || id == Id::Security) && !is_private(&id))
    {
        match properties.effective(id) {
            Value::Pref(Preference::Ignore) => {}
            Value::Pref(wish) => set.put(id.name(), wish.wants(), 1 + u8::from(wish.is_strict())),
            value => set.put(id.name(), value.to_json(), properties.precedence(id)),
        }
    }
    set
}

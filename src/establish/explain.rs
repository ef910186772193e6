//! The record of a race, and its account as JSON or as a failure message.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use serde_json::{Value as Json, json};

use super::Environment;
use super::destination::Destination;
use super::gather::Path;
use super::measures::Gauge;
use super::outcomes::Standing;
use super::resolve::Kind;
use super::select::{Selection, Stack};
use crate::error::{Code, Error, Result};
use crate::policy::Link;
use crate::properties::endpoint::address_text;
use crate::properties::{Force, Note, PropertySet, Setting};
use crate::text;
use crate::transport::ice::Meeting;

#[derive(Clone)]
pub struct Lookup {
    pub name: String,
    pub kind: Kind,
    pub source: &'static str,
    pub started: Instant,
    pub outcome: Option<(Instant, Result<Vec<String>>)>,
}

#[derive(Clone)]
pub enum Fate {
    Untried,
    Running,
    Won,
    Cancelled,
    /// It was there only in case an adviser would choose it.
    Spare,
    Failed(Box<Error>),
    Excluded(Box<Error>),
}

#[derive(Clone)]
pub struct Candidate {
    pub stack: Stack,
    pub remote: SocketAddr,
    /// In place of that, for a transport with addresses of its own.
    pub address: Option<Rc<str>>,
    /// `None` where nothing constrains the local end.
    pub path: Option<Box<Path>>,
    /// Its source address, where there was a choice to make.
    pub network: Option<IpAddr>,
    /// Its transport is eligible only if an adviser names it.
    pub is_spare_stack: bool,
    /// These two are from policy.
    pub score: f64,
    pub settings: Vec<(Setting, Force)>,
    pub standing: Standing,
    pub fate: Fate,
    /// In microseconds from the start of the race.
    pub started: Option<u64>,
    pub ended: Option<u64>,
}

impl Candidate {
    pub fn new(stack: Stack, remote: SocketAddr) -> Self {
        let (standing, fate) = (Standing::Unknown, Fate::Untried);
        Self {
            stack,
            remote,
            address: None,
            path: None,
            network: None,
            is_spare_stack: false,
            score: 0.0,
            settings: Vec::new(),
            standing,
            fate,
            started: None,
            ended: None,
        }
    }

    pub fn link(&self) -> Option<&Link> {
        self.path.as_ref()?.link.as_deref()
    }

    pub fn device(&self) -> Option<&str> {
        self.path.as_ref()?.device(&self.stack)
    }

    /// Whether neither routing nor the properties would have led to its interface.
    pub fn is_spare_path(&self) -> bool {
        self.path.as_ref().is_some_and(|path| !path.is_usual && !path.is_sought)
    }

    pub fn has_failed_lately(&self) -> bool {
        self.standing == Standing::Failed
    }

    /// The flow's, with what policy has for this candidate.
    pub fn properties(&self, flow: &Rc<PropertySet>) -> Rc<PropertySet> {
        let mut properties = flow.clone();
        for (setting, force) in &self.settings {
            // The record tells of a refusal.
            let _ = Rc::make_mut(&mut properties).advise(setting, *force);
        }
        properties
    }

    /// The remote address, without the port.
    pub fn host(&self) -> String {
        self.address.as_deref().map_or_else(|| address_text(self.remote), str::to_owned)
    }

    fn place(&self) -> String {
        self.address.as_deref().map_or_else(|| self.remote.to_string(), str::to_owned)
    }

    pub fn label(&self) -> String {
        let via = self.link().map(|link| format!(" via {}", link.name)).unwrap_or_default();
        format!("{} {}{via}", self.stack, self.place())
    }

    fn to_json(&self) -> Json {
        let (state, cause) = match &self.fate {
            Fate::Untried | Fate::Spare => ("untried", None),
            Fate::Running => ("running", None),
            Fate::Won => ("won", None),
            Fate::Cancelled => ("cancelled", None),
            Fate::Failed(error) => ("failed", Some(error)),
            Fate::Excluded(error) => ("excluded", Some(error)),
        };
        let path = self.path.as_deref();
        json!({
            "transport": self.stack.name(),
            "stack": self.stack.to_string(),
            "secure": self.stack.secure,
            "remote": self.place(),
            "local": path.and_then(|path| path.source).map(|source| source.to_string()),
            "interface": self.link().map(|link| &link.name),
            "score": self.score,
            "cached": match self.standing {
                Standing::Won => Some("won"),
                Standing::Unknown => None,
                Standing::Failed => Some("failed"),
            },
            "state": state,
            "startedMs": self.started.map(milliseconds),
            "endedMs": self.ended.map(milliseconds),
            "cause": cause.map(|error| error.to_string()),
        })
    }
}

fn milliseconds(microseconds: u64) -> f64 {
    microseconds as f64 / 1000.0
}

#[derive(Clone)]
pub struct Record {
    pub environment: Rc<Environment>,
    pub destination: Destination,
    pub sent_early_data: bool,
    pub began: Instant,
    pub lookups: Vec<Lookup>,
    pub candidates: Vec<Candidate>,
    /// What policy did to the candidates.
    pub notes: Vec<Note>,
    /// Set if the flow adds to what is known of its path.
    pub gauge: Option<Gauge>,
    /// Set for a rendezvous, which has no destination or candidates of the usual kind.
    pub meeting: Option<Rc<Meeting>>,
}

impl Record {
    pub fn new(environment: &Rc<Environment>, destination: Destination, began: Instant) -> Self {
        let (lookups, candidates, notes) = Default::default();
        Self {
            environment: environment.clone(),
            destination,
            sent_early_data: false,
            began,
            lookups,
            candidates,
            notes,
            gauge: None,
            meeting: None,
        }
    }

    pub fn winner(&self) -> Option<&Candidate> {
        self.candidates.iter().find(|candidate| matches!(candidate.fate, Fate::Won))
    }

    pub fn offset(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.began).as_micros() as u64
    }

    /// Lists each cause, under the status that best sums them up.
    pub fn failure(&self, mut causes: Vec<Error>, timed_out: bool) -> Error {
        for candidate in &self.candidates {
            if let Fate::Failed(error) | Fate::Excluded(error) = &candidate.fate {
                let message = format!("{} {error}", candidate.label()).into();
                causes.push(Error { message, ..(**error).clone() });
            }
        }
        let has = |code: &Code| causes.iter().any(|cause| cause.code == *code);
        let code = match causes.iter().any(|cause| cause.is_certificate) {
            true => Code::Security,
            false if timed_out => Code::TimedOut,
            false => {
                [Code::Security, Code::Refused, Code::TimedOut, Code::Io, Code::Unable, Code::Dns]
                    .into_iter()
                    .find(has)
                    .unwrap_or(Code::Io)
            }
        };
        Error::new(code, causes.iter().map(Error::to_string).collect::<Vec<_>>().join("; "))
    }

    fn lookup_json(&self, lookup: &Lookup) -> Json {
        let result = lookup.outcome.as_ref().map(|(_, result)| result);
        json!({
            "name": lookup.name,
            "type": format!("{:?}", lookup.kind).to_uppercase(),
            "source": lookup.source,
            "startedMs": milliseconds(self.offset(lookup.started)),
            "endedMs": lookup.outcome.as_ref().map(|&(time, _)| milliseconds(self.offset(time))),
            "answers": result.and_then(|result| result.as_ref().ok()),
            "cause": result.and_then(|result| result.as_ref().err()).map(Error::to_string),
        })
    }
}

pub fn no_answer(candidate: &Candidate, offset: u64) -> Error {
    let waited = std::time::Duration::from_micros(offset - candidate.started.unwrap_or(0));
    Error::new(Code::TimedOut, format!("no answer after {}", text::duration(waited)))
}

/// The selection is worked out again, so that no flow has to keep it.
pub fn explain(
    environment: &Environment,
    properties: &PropertySet,
    record: Option<&Record>,
) -> Json {
    let selection = Selection::new(&environment.transports.borrow(), properties);
    let exclusion =
        |(name, reason): &(String, String)| json!({"transport": name, "reason": reason});
    let mut candidates: Vec<_> = record.iter().flat_map(|record| &record.candidates).collect();
    candidates.retain(|candidate| !matches!(candidate.fate, Fate::Spare));
    let notes = properties.notes().iter().chain(record.iter().flat_map(|record| &record.notes));
    let unread =
        environment.folder.borrow().error.as_ref().map(
            |error| json!({"rule": "the policy", "effect": format!("stays as it was: {error}")}),
        );
    candidates.sort_by_key(|candidate| candidate.started.unwrap_or(u64::MAX));
    json!({
        "eligible": selection.stacks.iter().map(Stack::to_string).collect::<Json>(),
        "excluded": selection.excluded.iter().map(exclusion).collect::<Json>(),
        "policy": unread.into_iter().chain(notes.map(|note| json!({"rule": *note.rule, "effect": note.effect}))).collect::<Json>(),
        "ice": record.and_then(|record| record.meeting.as_ref()).map(|meeting| meeting.describe()),
        "lookups": record.iter().flat_map(|r| r.lookups.iter().map(|l| r.lookup_json(l))).collect::<Json>(),
        "candidates": candidates.into_iter().map(Candidate::to_json).collect::<Json>(),
    })
}

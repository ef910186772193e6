//! The account of a race, as JSON or as a failure message.

use serde_json::{Value as Json, json};

use super::ineffective::{Outcome, ineffective};
use super::outcome_cache::Standing;
use super::record::{Candidate, Fate, Record};
use crate::error::{Code, Error};
use crate::establish::Environment;
use crate::establish::resolve::Lookup;
use crate::establish::select::exclusion::Reason;
use crate::establish::select::{Selection, Stack};
use crate::properties::PropertySet;
use crate::text;
use crate::transport::PathChoice;

impl Candidate {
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
            "target": self.target.as_ref().map(|target| target.to_string()),
            "local": path.and_then(|path| path.source).map(|source| source.to_string()),
            "interface": self.link().map(|link| &link.name),
            "path": self.offer.as_ref().map(|offer| offer.to_json()),
            "score": self.score,
            "cached": match self.standing {
                Standing::Won => Some("won"),
                Standing::Unknown => None,
                Standing::Failed | Standing::Stalled => Some("failed"),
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

impl Record {
    /// Lists each cause, under the status that best sums them up.
    pub fn failure(&self, mut causes: Vec<Error>, timed_out: bool) -> Error {
        for candidate in &self.candidates {
            if let Fate::Failed(error) | Fate::Excluded(error) = &candidate.fate {
                let colon =
                    if candidate.target.is_some() || candidate.offer.is_some() { ":" } else { "" };
                let message = format!("{}{colon} {error}", candidate.label()).into();
                causes.push(Error::clone(error).with(|copy| copy.message = message));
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
    outcome: Option<&Outcome<'_>>,
) -> Json {
    let mut selection = Selection::new(&environment.transports.borrow(), properties);
    let proxy = record.and_then(|record| record.destination.proxy.as_ref());
    if proxy.is_some() {
        selection.keep_for_proxy();
    }
    let exclusion =
        |(name, reason): &(&str, Reason)| json!({"transport": name, "reason": reason.to_string()});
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
        "ineffective": ineffective(properties, outcome),
        "proxy": proxy.map(|url| &url.text),
        "policy": unread.into_iter().chain(notes.map(|note| json!({"rule": *note.rule, "effect": note.effect}))).collect::<Json>(),
        "ice": record.and_then(|record| record.meeting.as_ref()).map(|meeting| meeting.describe()),
        "moves": record.and_then(Record::choice).map(PathChoice::moves),
        "lookups": record.iter().flat_map(|r| r.lookups.iter().map(|l| r.lookup_json(l))).collect::<Json>(),
        "candidates": candidates.into_iter().map(Candidate::to_json).collect::<Json>(),
    })
}

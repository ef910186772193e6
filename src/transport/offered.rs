//! The paths that an added transport offers, and the one that a connection is on.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use serde_json::{Map, Value as Json, json};

use crate::error::{Result, fail};
use crate::reactor::Waker;
use crate::text::quoted;

pub const MAX_PATHS: usize = 64;
const LONGEST_ID: usize = 1024;
const LONGEST_FACTS: usize = 16 * 1024;
const REMEMBERED_MOVES: usize = 16;

#[derive(PartialEq)]
pub struct OfferedPath {
    pub id: Rc<str>,
    /// The longest message that it carries, if the transport has said.
    pub mtu: Option<usize>,
    pub facts: Map<String, Json>,
}

impl OfferedPath {
    pub fn parse(id: &str, mtu: usize, facts: &str) -> Result<Self> {
        if id.is_empty() || id.len() > LONGEST_ID || id.contains(char::is_control) {
            fail!(
                BadArgument,
                "a path's id is 1 to {LONGEST_ID} bytes of text, not {}",
                quoted(id)
            );
        }
        if facts.len() > LONGEST_FACTS {
            fail!(BadArgument, "the facts of path {} are longer than 16 KiB", quoted(id));
        }
        let facts: Map<String, Json> = match serde_json::from_str(facts) {
            Ok(facts) => facts,
            Err(error) => {
                fail!(BadArgument, "the facts of path {} are no JSON object: {error}", quoted(id))
            }
        };
        let is_simple = |json: &Json| !json.is_array() && !json.is_object();
        let is_valid = |json: &Json| {
            json.as_array().map_or(is_simple(json), |list| list.iter().all(is_simple))
        };
        if let Some((name, _)) = facts.iter().find(|(_, json)| !is_valid(json)) {
            fail!(
                BadArgument,
                "the fact {} must be a string, a number, a boolean, or a list of those",
                quoted(name)
            );
        }
        Ok(Self { id: id.into(), mtu: Some(mtu).filter(|&mtu| mtu > 0), facts })
    }

    /// Its facts, id and MTU, as policy names them after "path_".
    pub fn traits(&self) -> impl Iterator<Item = (&str, Json)> {
        let facts = self.facts.iter().map(|(name, value)| (name.as_str(), value.clone()));
        facts.chain([("id", (*self.id).into()), ("mtu", self.mtu.into())])
    }

    pub fn to_json(&self) -> Json {
        json!({"id": *self.id, "mtu": self.mtu, "facts": self.facts})
    }
}

/// What a transport knows of the paths to an address.
#[derive(Default)]
pub struct PathList {
    pub paths: Vec<Rc<OfferedPath>>,
    /// It is still looking for more.
    pub is_partial: bool,
}

/// Follows the paths to one address. Its owner is woken when they may have changed.
pub trait PathWatch {
    /// `None` if there is no news.
    fn poll(&mut self) -> Option<Result<PathList>>;
}

/// From which path, to which, and why.
type Move = (Rc<str>, Rc<str>, MoveCause);

/// Why a connection has left a path.
#[derive(Clone, Copy)]
pub enum MoveCause {
    Down,
    Silent,
    Withdrawn,
    Dropped,
    Outranked,
}

/// Joins a connection to what steers it.
pub struct PathChoice {
    current: RefCell<Rc<OfferedPath>>,
    /// The latest last.
    moves: RefCell<VecDeque<Move>>,
    /// Those that were reported down, and that the steering has yet to hear of.
    down: RefCell<Vec<Rc<str>>>,
    is_stalled: Cell<bool>,
    pub has_others: Cell<bool>,
    connection: RefCell<Option<Waker>>,
    /// It lives as long as the connection.
    steering: RefCell<Option<(Waker, Rc<dyn Any>)>>,
}

impl PathChoice {
    pub fn new(path: Rc<OfferedPath>) -> Rc<Self> {
        Rc::new(Self {
            current: RefCell::new(path),
            moves: RefCell::default(),
            down: RefCell::default(),
            is_stalled: Cell::new(false),
            has_others: Cell::new(false),
            connection: RefCell::default(),
            steering: RefCell::default(),
        })
    }

    pub fn current(&self) -> Rc<OfferedPath> {
        self.current.borrow().clone()
    }

    /// If it is the present path, only its facts are renewed.
    pub fn choose(&self, path: Rc<OfferedPath>, cause: MoveCause) {
        let (to, from) = (path.id.clone(), self.current.replace(path).id.clone());
        if from == to {
            return;
        }
        log::info!("moving from the path {from} to {to}");
        let moves = &mut *self.moves.borrow_mut();
        moves.drain(..moves.len().saturating_sub(REMEMBERED_MOVES - 1));
        moves.push_back((from, to, cause));
        if let Some(connection) = &*self.connection.borrow() {
            connection.wake();
        }
    }

    pub fn moves(&self) -> Json {
        let describe = |(from, to, cause): &(Rc<str>, Rc<str>, MoveCause)| {
            let cause = match cause {
                MoveCause::Down => "down",
                MoveCause::Silent => "silent",
                MoveCause::Withdrawn => "withdrawn",
                MoveCause::Dropped => "dropped",
                MoveCause::Outranked => "outranked",
            };
            json!({"from": **from, "to": **to, "cause": cause})
        };
        self.moves.borrow().iter().map(describe).collect()
    }

    pub fn report_down(&self, id: &str) {
        let down = &mut *self.down.borrow_mut();
        if down.len() < MAX_PATHS && !down.iter().any(|known| **known == *id) {
            down.push(id.into());
            self.wake_steering();
        }
    }

    /// Whether its path was reported down during the race, when it cannot move.
    pub fn has_lost_race(&self) -> bool {
        self.steering.borrow().is_none() && self.down.borrow().contains(&self.current.borrow().id)
    }

    pub fn take_down(&self) -> Vec<Rc<str>> {
        self.down.take()
    }

    /// The peer has stopped acknowledging, or has begun again.
    pub fn note_stall(&self, is_stalled: bool) {
        if self.is_stalled.replace(is_stalled) != is_stalled {
            self.wake_steering();
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled.get()
    }

    fn wake_steering(&self) {
        if let Some((steering, _)) = &*self.steering.borrow() {
            steering.wake();
        }
    }

    pub fn set_steering(&self, waker: Waker, steering: Rc<dyn Any>) {
        self.steering.replace(Some((waker, steering)));
    }

    pub fn set_connection(&self, owner: &Waker) {
        self.connection.replace(Some(owner.clone()));
    }

    /// The connection has ended.
    pub fn release(&self) {
        self.connection.take();
        self.steering.take();
    }
}

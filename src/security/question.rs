//! Questions that a handshake puts to the application, which may answer later.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use super::identity::Identity;
use crate::error::{Result, fail};
use crate::properties::PropertySet;
use crate::reactor::Waker;

#[derive(Clone)]
pub enum Subject {
    /// The peer's chain as PEM, and what the verifier has against it.
    Trust {
        chain: String,
        problem: Option<String>,
    },
    Identity {
        server_name: String,
    },
}

#[derive(Clone)]
pub enum Answer {
    Trust(bool),
    Identity(Option<Arc<Identity>>),
}

pub struct Question {
    pub id: u64,
    pub subject: Subject,
    pub answer: RefCell<Option<Answer>>,
    /// The handshake that waits.
    pub waiter: RefCell<Waker>,
    /// Of its flow, for `keyPassphrase`.
    pub properties: Rc<PropertySet>,
    register: Rc<Register>,
}

#[derive(Default)]
pub struct Register {
    open: RefCell<HashMap<u64, Weak<Question>>>,
    count: Cell<u64>,
}

impl Question {
    pub fn new(
        register: &Rc<Register>,
        subject: Subject,
        properties: &Rc<PropertySet>,
        waiter: &Waker,
    ) -> Rc<Self> {
        register.count.set(register.count.get() + 1);
        let (id, waiter) = (register.count.get(), RefCell::new(waiter.clone()));
        let question = Rc::new(Self {
            id,
            subject,
            answer: RefCell::new(None),
            waiter,
            properties: properties.clone(),
            register: register.clone(),
        });
        register.open.borrow_mut().insert(id, Rc::downgrade(&question));
        question
    }
}

impl Drop for Question {
    fn drop(&mut self) {
        self.register.open.borrow_mut().remove(&self.id);
    }
}

impl Register {
    pub fn find(&self, id: u64) -> Result<Rc<Question>> {
        let question = self.open.borrow().get(&id).and_then(Weak::upgrade);
        let Some(question) = question.filter(|question| question.answer.borrow().is_none()) else {
            fail!(Closed, "question {id} is not open: it was answered, or its handshake has ended");
        };
        Ok(question)
    }

    pub fn answer(&self, id: u64, answer: Answer) -> Result<()> {
        let question = self.find(id)?;
        if matches!(question.subject, Subject::Trust { .. }) != matches!(answer, Answer::Trust(_)) {
            fail!(BadArgument, "question {id} is of the other kind");
        }
        question.answer.replace(Some(answer));
        question.waiter.borrow().wake();
        Ok(())
    }
}

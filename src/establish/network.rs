//! Notices when the host's interfaces, addresses or routes change.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use socket2::Socket;

use crate::reactor::{Driver, Reactor, Source, Task};
use crate::sys::interfaces::{self, Interface};
use crate::sys::netlink;

/// One change comes as many messages, so after a look the next waits this long.
const PAUSE: Duration = Duration::from_millis(50);

pub struct Network {
    socket: Socket,
    _source: Source,
    task: Task,
    interfaces: RefCell<Vec<Interface>>,
    not_before: Cell<Instant>,
    pub has_changed: Cell<bool>,
}

impl Network {
    pub fn watch(reactor: &Rc<Reactor>) -> io::Result<Rc<Self>> {
        let (socket, task) = (netlink::subscribe()?, Task::unassigned(reactor));
        let network = Rc::new(Self {
            _source: Source::input(&socket, &task)?,
            socket,
            task,
            interfaces: RefCell::new(interfaces::list()?),
            not_before: Cell::new(Instant::now()),
            has_changed: Cell::new(false),
        });
        network.task.assign(&network);
        Ok(network)
    }
}

impl Driver for Network {
    fn drive(self: Rc<Self>, now: Instant) {
        if now < self.not_before.get() {
            return self.task.wake_at(Some(self.not_before.get()));
        }
        self.not_before.set(now + PAUSE);
        let news = self.task.reactor().with_scratch(|buffer| netlink::drain(&self.socket, buffer));
        let differs =
            interfaces::list().map(|new| self.interfaces.replace(new) != *self.interfaces.borrow());
        self.has_changed.set(self.has_changed.get() || news.has_route || differs.unwrap_or(true));
        self.task.wake_at((!news.is_drained).then_some(now + PAUSE));
    }
}

//! Notices when the host's interfaces, addresses or routes change.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use socket2::Socket;

use crate::reactor::{Driver, Reactor, Source, Task};
use crate::sys::fork::Process;
use crate::sys::interfaces::{self, Interface};
use crate::sys::netlink;

/// One change comes as many messages, so after a look the next waits this long.
const PAUSE: Duration = Duration::from_millis(50);

/// Each message is read once, so a child of `fork` needs a socket of its own.
struct Subscription {
    _source: Source,
    socket: Socket,
    process: Process,
}

impl Subscription {
    fn new(task: &Task) -> io::Result<Self> {
        let socket = netlink::subscribe()?;
        let source = Source::input(&socket, task)?;
        source.wake_at_fork();
        Ok(Self { _source: source, socket, process: Process::current() })
    }
}

pub struct Network {
    subscription: RefCell<Subscription>,
    task: Task,
    interfaces: RefCell<Vec<Interface>>,
    tentative: RefCell<Vec<IpAddr>>,
    not_before: Cell<Instant>,
    pub has_changed: Cell<bool>,
}

impl Network {
    pub fn watch(reactor: &Rc<Reactor>) -> io::Result<Rc<Self>> {
        let task = Task::unassigned(reactor);
        let network = Rc::new(Self {
            subscription: RefCell::new(Subscription::new(&task)?),
            task,
            interfaces: RefCell::new(interfaces::list()?),
            tentative: RefCell::new(interfaces::tentative_addresses()),
            not_before: Cell::new(Instant::now()),
            has_changed: Cell::new(false),
        });
        network.task.assign(&network);
        Ok(network)
    }
}

impl Driver for Network {
    fn drive(self: Rc<Self>, now: Instant) {
        let subscription = &mut *self.subscription.borrow_mut();
        if !subscription.process.is_current() {
            match Subscription::new(&self.task) {
                Ok(own) => *subscription = own,
                Err(error) => {
                    return log::warn!("changes of the network will go unnoticed: {error}");
                }
            }
        }
        if now < self.not_before.get() {
            return self.task.wake_at(Some(self.not_before.get()));
        }
        self.not_before.set(now + PAUSE);
        let news =
            self.task.reactor().with_scratch(|buffer| netlink::drain(&subscription.socket, buffer));
        let differs =
            interfaces::list().map(|new| self.interfaces.replace(new) != *self.interfaces.borrow());
        let is_usable =
            self.tentative.replace(interfaces::tentative_addresses()) != *self.tentative.borrow();
        self.has_changed
            .set(self.has_changed.get() || news.has_route || is_usable || differs.unwrap_or(true));
        self.task.wake_at((!news.is_drained).then_some(now + PAUSE));
    }
}

//! How a transport of the application's gets the loop's attention.

use std::cell::RefCell;
use std::os::fd::{OwnedFd, RawFd};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Code, Error, Result, fail};
use crate::reactor::{Source, Waker};
use crate::sys::events::{Bell, duplicate};
use crate::text::quoted;
use crate::transport::offered::{MAX_PATHS, OfferedPath, PathChoice};

/// It is boxed, as the application keeps its address. Other threads use only `bell` and `has_path_change`.
pub struct Link {
    source: Source,
    pub bell: Bell,
    owner: RefCell<Waker>,
    /// Copies, so that the application may close its own at any time.
    watched: RefCell<Vec<(Source, OwnedFd)>>,
    /// Why the present hook has failed.
    pub reason: RefCell<Option<String>>,
    pub has_path_change: AtomicBool,
    /// Set inside the `paths` hook.
    paths: RefCell<Option<Result<Vec<Rc<OfferedPath>>>>>,
    /// Set for a client on a path that its transport has offered.
    pub choice: Option<Rc<PathChoice>>,
}

impl Link {
    pub fn new(owner: &Waker) -> Result<Box<Self>> {
        let bell = Bell::new()?;
        Ok(Box::new(Self {
            source: Source::edge(&bell, owner)?,
            bell,
            owner: RefCell::new(owner.clone()),
            watched: RefCell::default(),
            reason: RefCell::default(),
            has_path_change: AtomicBool::new(false),
            paths: RefCell::default(),
            choice: None,
        }))
    }

    pub fn owner(&self) -> Waker {
        self.owner.borrow().clone()
    }

    pub fn set_owner(&self, owner: &Waker) {
        self.source.set_owner(owner);
        self.watched.borrow().iter().for_each(|(source, _)| source.set_owner(owner));
        self.owner.replace(owner.clone());
        if let Some(choice) = &self.choice {
            choice.set_connection(owner);
        }
    }

    pub fn take_path_change(&self) -> bool {
        self.has_path_change.swap(false, Ordering::AcqRel)
    }

    /// Returns what `hook` does, and the paths that it has added. One that is not valid spoils them all.
    pub fn collect_paths<T>(&self, hook: impl FnOnce() -> T) -> (T, Result<Vec<Rc<OfferedPath>>>) {
        self.paths.replace(Some(Ok(Vec::new())));
        let outcome = hook();
        (outcome, self.paths.take().unwrap_or(Ok(Vec::new())))
    }

    pub fn add_path(&self, path: Result<OfferedPath>) -> Result<()> {
        let Some(list) = &mut *self.paths.borrow_mut() else {
            fail!(BadArgument, "paths can be added only in the paths hook");
        };
        let paths = list.as_mut().map_err(|error| error.clone())?;
        let error = match path {
            Ok(path) if paths.iter().any(|known| known.id == path.id) => {
                Error::new(Code::BadArgument, format!("two paths have the id {}", quoted(&path.id)))
            }
            Ok(path) => {
                paths.extend((paths.len() < MAX_PATHS).then(|| path.into()));
                return Ok(());
            }
            Err(error) => error,
        };
        *list = Err(error.clone());
        Err(error)
    }

    pub fn watch(&self, fd: RawFd) -> Result<()> {
        let copy = duplicate(fd)?;
        let source = Source::edge(&copy, &self.owner.borrow())?;
        source.share();
        self.watched.borrow_mut().push((source, copy));
        Ok(())
    }
}

//! The calls on flows: finding the flow, and waking it afterwards.

use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::handles::Table;
use super::{Context, Core};
use crate::error::{Code, Error, Result, fail};
use crate::establish::{Config, Destination};
use crate::flow::{Commons, FilePart, Flow, Handler, WriteOptions};
use crate::properties::{self, Change, Names, SocketHook};
use crate::reactor::{Clock, Job, Task};
use crate::transport::{self, Adopted, Received};

pub(super) fn find(flows: &mut Table<Flow>, handle: u64) -> Result<&mut Flow> {
    flows.get(handle).ok_or_else(|| match handle {
        0 => Error::new(Code::BadArgument, "the flow is NULL"),
        _ => Error::new(Code::BadArgument, "the flow has closed, or belongs to another context"),
    })
}

impl Core {
    /// As a pass ends: sends the writes that still wait for others to join them.
    pub(super) fn end_batches(&mut self) {
        while let Some(slot) = self.batching.pop_first() {
            self.flows.at(slot).into_iter().for_each(Flow::end_batch);
        }
    }

    /// Runs `work`, which is told whether it is the flow's turn, and sees that a turn follows.
    #[inline(always)]
    pub(super) fn change<T>(
        &mut self,
        handle: u64,
        work: impl FnOnce(&mut Flow, bool, &mut Commons) -> Result<T>,
    ) -> Result<T> {
        let flow = find(&mut self.flows, handle)?;
        let is_current = self.current == Some(Table::<Flow>::slot(handle));
        let result = work(flow, is_current, &mut self.commons);
        if !is_current
            && flow.is_started()
            && result.as_ref().err().is_none_or(|error| !error.is_would_block())
        {
            flow.task.wake();
        }
        result
    }
}

impl Context {
    fn add_flow(
        &self,
        core: &mut Core,
        config: Config,
        handler: impl FnOnce(u64) -> Rc<dyn Handler>,
    ) -> Result<u64> {
        self.check_alive()?;
        core.flows.insert(|handle| {
            Flow::new(
                handle,
                handler(handle),
                Task::new(&self.reactor, Job::Flow(Table::<Flow>::slot(handle))),
                config,
            )
        })
    }

    pub fn new_flow(&self, handler: impl FnOnce(u64) -> Rc<dyn Handler>) -> Result<u64> {
        self.with_core(|core| self.add_flow(core, self.defaults.clone(), handler))
    }

    pub fn copy_flow(&self, original: u64) -> Result<u64> {
        self.with_core(|core| {
            let original = find(&mut core.flows, original)?;
            let (handler, config) = (original.handler.clone(), original.config.clone());
            self.add_flow(core, config, |handle| handler.inherit(handle))
        })
    }

    pub fn edit_handler<T>(&self, handle: u64, edit: impl FnOnce(&dyn Handler) -> T) -> Result<T> {
        self.with_core(|core| core.change(handle, |flow, _, _| Ok(edit(&*flow.handler))))
    }

    pub fn parse_properties(&self, text: &str) -> Result<Change> {
        let (policy, transports) = (self.environment.policy(), self.environment.transport_names());
        properties::parse(text, &Names { transports: &transports, profiles: &policy.profile_names })
    }

    pub fn add_framer(&self, handle: u64, framer: transport::framing::Factory) -> Result<()> {
        self.with_core(|core| find(&mut core.flows, handle)?.add_framer(framer))
    }

    /// The local and the remote address.
    pub fn addresses(&self, handle: u64) -> Result<Option<[std::net::SocketAddr; 2]>> {
        self.with_core(|core| Ok(find(&mut core.flows, handle)?.addresses()))
    }

    pub fn property(&self, handle: u64, name: &str) -> Result<Json> {
        self.with_core(|core| find(&mut core.flows, handle)?.property(&self.environment, name))
    }

    fn start(&self, handle: u64, start: impl FnOnce(&mut Flow) -> Result<()>) -> Result<()> {
        self.check_alive()?;
        self.with_core(|core| {
            core.change(handle, |flow, _, _| start(flow))?;
            core.count_started(false);
            Ok(())
        })
    }

    pub fn destination(&self, host: &str, port: u16, service: Option<&str>) -> Destination {
        Destination::tied(host, port, service, &self.environment.transport_names())
    }

    pub fn open(
        &self,
        handle: u64,
        destination: Destination,
        tags: &Change,
        group: i32,
    ) -> Result<()> {
        if group == 0 {
            return self.start(handle, |flow| {
                flow.open(&self.environment, destination, tags, Instant::now())
            });
        }
        self.check_alive()?;
        self.with_core(|core| {
            core.open_in_group(self, handle, destination, tags, group)
                .map(|()| core.count_started(false))
        })
    }

    pub fn listen(
        &self,
        handle: u64,
        port: u16,
        service: Option<&str>,
        tags: &Change,
    ) -> Result<()> {
        self.start(handle, |flow| {
            flow.listen(&self.environment, port, service, tags, Instant::now())
        })
    }

    /// On success the descriptors are closed, and otherwise they are as they were.
    pub fn adopt(&self, handle: u64, descriptors: &[RawFd]) -> Result<()> {
        let mut sockets = Vec::<Adopted>::new();
        for &fd in descriptors {
            // A number that is not open may just have been given to the copy of another.
            if let Some(earlier) =
                sockets.iter().find(|earlier| earlier.fd == fd || earlier.copy() == fd)
            {
                let fault = if earlier.fd == fd { "is in the list twice" } else { "is not open" };
                fail!(BadArgument, "cannot adopt descriptor {fd}: it {fault}");
            }
            sockets.push(Adopted::new(fd)?);
        }
        if sockets.is_empty() {
            fail!(BadArgument, "there is no descriptor to adopt");
        }
        self.start(handle, |flow| flow.adopt(&self.environment, &sockets, Instant::now()))?;
        sockets.into_iter().for_each(Adopted::keep);
        Ok(())
    }

    pub fn drain(&self, handle: u64) -> Result<()> {
        self.with_core(|core| {
            core.change(handle, |flow, _, _| flow.drain(Instant::now()))?;
            if find(&mut core.flows, handle)?.is_listener() {
                core.flows
                    .values_mut()
                    .filter(|flow| flow.is_stream_from(handle))
                    .for_each(|flow| flow.refuse_streams());
            }
            Ok(())
        })
    }

    pub fn set_socket_hook(&self, handle: u64, hook: Option<SocketHook>) -> Result<()> {
        self.with_core(|core| find(&mut core.flows, handle)?.set_socket_hook(hook))
    }

    pub fn rendezvous(&self, handle: u64) -> Result<()> {
        let restart = |core: &mut Core| find(&mut core.flows, handle)?.restart_ice();
        if self.with_core(restart)? {
            return Ok(());
        }
        self.start(handle, |flow| flow.rendezvous(&self.environment, Instant::now()))
    }

    /// Gives what `keep` takes of the result. Copying all of it on the way out would stall behind the data's stores.
    #[inline(always)]
    pub fn read<T>(
        &self,
        handle: u64,
        buffer: &mut [u8],
        in_parts: bool,
        keep: impl FnOnce(Received) -> T,
    ) -> Result<T> {
        self.with_core(
            #[inline(always)]
            |core| {
                core.change(
                    handle,
                    #[inline(always)]
                    |flow, _, _| flow.read(buffer, in_parts).map(keep),
                )
            },
        )
    }

    #[inline(always)]
    pub fn write(&self, handle: u64, data: &[u8], options: Option<&WriteOptions>) -> Result<()> {
        self.with_core(
            #[inline(always)]
            |core| {
                let is_current = core.change(
                    handle,
                    #[inline(always)]
                    |flow, is_current, commons| {
                        flow.write(data, options, is_current, commons).map(|()| is_current)
                    },
                )?;
                if !is_current && options.is_some_and(|options| options.in_batch) {
                    core.batching.insert(Table::<Flow>::slot(handle));
                }
                Ok(())
            },
        )
    }

    pub fn write_file(&self, handle: u64, fd: RawFd, offset: u64, length: u64) -> Result<()> {
        let file = FilePart::new(fd, offset, length)?;
        self.with_core(|core| {
            core.change(handle, |flow, is_current, commons| {
                flow.write_file(file, is_current, commons)
            })
        })
    }

    pub fn start_tls(&self, handle: u64) -> Result<()> {
        self.with_core(|core| {
            core.change(handle, |flow, _, commons| flow.start_tls(&self.environment, commons))
        })
    }

    pub fn shutdown(&self, handle: u64) -> Result<()> {
        self.with_core(|core| core.change(handle, |flow, _, _| flow.shutdown()))
    }

    pub fn stop_reading(&self, handle: u64) -> Result<()> {
        self.with_core(|core| core.change(handle, |flow, _, _| flow.stop_reading()))
    }

    pub fn close(&self, handle: u64) -> Result<()> {
        self.end(handle, |flow| flow.close(&Clock::default()))
    }

    pub fn abort(&self, handle: u64) -> Result<()> {
        self.end(handle, |flow| flow.abort(Instant::now()))
    }

    /// A Preconnection just goes, with no callback.
    fn end(&self, handle: u64, end: fn(&mut Flow)) -> Result<()> {
        self.with_core(|core| {
            if !find(&mut core.flows, handle)?.is_started() {
                core.flows.remove(Table::<Flow>::slot(handle));
                return Ok(());
            }
            core.change(handle, |flow, _, _| {
                end(flow);
                Ok(())
            })
        })
    }
}

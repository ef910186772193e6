//! The exchange with a proxy, after which a connection to it leads to the target.

use std::io::IoSlice;
use std::rc::Rc;

use super::{http, socks};
use crate::error::{Result, fail};
use crate::properties::endpoint::Endpoint;
use crate::properties::proxy_url::{ProxyUrl, Scheme};
use crate::transport::{Channel, Parser, Preamble, SendOptions};

const LONGEST_REPLY: usize = 16 * 1024;

/// What the proxy is to say next.
#[derive(Clone, Copy)]
enum Awaited {
    Method,
    Verdict,
    Reply(Parser<()>),
}

pub struct Tunnel {
    url: Rc<ProxyUrl>,
    target: Rc<Endpoint>,
    unsent: Vec<u8>,
    awaited: Awaited,
    input: Preamble,
}

impl Tunnel {
    pub fn new(url: &Rc<ProxyUrl>, target: &Rc<Endpoint>) -> Self {
        let (unsent, awaited) = match url.scheme {
            Scheme::Http => {
                (http::request(target, url.login.as_ref()), Awaited::Reply(http::parse_reply))
            }
            _ => (socks::greeting(url.login.is_some()), Awaited::Method),
        };
        Self {
            url: url.clone(),
            target: target.clone(),
            unsent,
            awaited,
            input: Preamble::default(),
        }
    }

    /// Drives the connection to the proxy, and returns whether the tunnel is open.
    pub fn drive(&mut self, channel: &mut dyn Channel) -> Result<bool> {
        match channel.drive() {
            Ok(false) => Ok(false),
            Ok(true) => self.exchange(channel),
            // A refusal that came before a reset says more than the reset.
            Err(error) if self.unsent.is_empty() => {
                self.exchange(channel)?.then_some(true).ok_or(error)
            }
            Err(error) => Err(error),
        }
    }

    fn exchange(&mut self, channel: &mut dyn Channel) -> Result<bool> {
        loop {
            while !self.unsent.is_empty() {
                let written = channel.write(&[IoSlice::new(&self.unsent)], SendOptions::PLAIN)?;
                let Some(length) = written else { return Ok(false) };
                self.unsent.drain(..length);
            }
            let wants_login = match self.awaited {
                Awaited::Method => self.read(channel, socks::parse_method)?,
                Awaited::Verdict => self.read(channel, socks::parse_verdict)?.map(|()| false),
                Awaited::Reply(parse) => return Ok(self.read(channel, parse)?.is_some()),
            };
            (self.unsent, self.awaited) = match (wants_login, &self.url.login) {
                (None, _) => return Ok(false),
                (Some(false), _) => {
                    (socks::request(&self.target), Awaited::Reply(socks::parse_reply))
                }
                (Some(true), Some(login)) => (socks::login(login), Awaited::Verdict),
                (Some(true), None) => fail!(Refused, "the proxy needs user:password@ in its URL"),
            };
        }
    }

    fn read<T>(&mut self, channel: &mut dyn Channel, parse: Parser<T>) -> Result<Option<T>> {
        self.input.read(channel, ("the proxy's reply", LONGEST_REPLY), parse)
    }
}

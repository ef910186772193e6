//! NEAT's characteristics of interfaces and paths: a tree of nodes, each branch of which is a row.

use std::rc::Rc;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::Value as Json;

use super::{MAX_COMBINATIONS, Reader, Set, mention};
use crate::error::Result;

const MAX_ROWS_USED: usize = 5;

pub struct Node {
    file: Rc<str>,
    uid: Option<String>,
    is_root: bool,
    /// It hangs below the nodes that it matches; otherwise it extends the rows that it matches.
    is_link: bool,
    has_expired: bool,
    patterns: Vec<Set>,
    alternatives: Vec<Set>,
}

#[derive(Clone)]
struct Row<'a> {
    properties: Set,
    /// Root first.
    nodes: Vec<&'a Node>,
}

impl Node {
    pub fn read(reader: &Reader<'_>, file: &str) -> Result<Self> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let expiry = reader.field("expire", "a Unix time, or -1", Json::as_f64)?;
        Ok(Self {
            file: file.into(),
            uid: reader.uid()?,
            is_root: reader.flag("root")?,
            is_link: reader.flag("link")?,
            has_expired: expiry.is_some_and(|time| time != -1.0 && time < now),
            patterns: reader.patterns()?,
            alternatives: reader.properties()?,
        })
    }

    pub fn join(self, nodes: &mut Vec<Self>) {
        nodes.retain(|other| other.uid.is_none() || other.uid != self.uid);
        nodes.extend(Some(self).filter(|node| !node.has_expired));
    }

    fn fits(&self, properties: &Set, uid: Option<&str>) -> bool {
        let mut named = properties.clone();
        named.put("uid", uid, 2);
        self.patterns.iter().any(|pattern| named.matches(pattern))
    }
}

impl<'a> Row<'a> {
    fn with(&self, node: &'a Node, alternative: &Set, is_on_top: bool) -> Self {
        let (below, above) = if is_on_top {
            (&self.properties, alternative)
        } else {
            (alternative, &self.properties)
        };
        let properties = Set(below.0.clone().into_iter().chain(above.0.clone()).collect());
        Self { properties, nodes: [&self.nodes[..], &[node]].concat() }
    }

    /// Adds a row for each branch from here. `tip` is what the last node holds.
    fn grow(self, tip: &Set, uid: Option<&str>, all: &'a [Node], rows: &mut Vec<Self>) {
        let is_new = |node: &Node| !self.nodes.iter().any(|&used| std::ptr::eq(used, node));
        let before = rows.len();
        for node in all
            .iter()
            .filter(|node| node.is_link && !node.is_root && is_new(node) && node.fits(tip, uid))
        {
            for alternative in &node.alternatives {
                if rows.len() < MAX_COMBINATIONS {
                    self.with(node, alternative, false).grow(
                        alternative,
                        node.uid.as_deref(),
                        all,
                        rows,
                    );
                }
            }
        }
        if rows.len() == before {
            rows.push(self);
        }
    }
}

fn rows<'a>(nodes: &'a [Node], request: &Set) -> Vec<Row<'a>> {
    // The request's own interface is a root, whose uid is its name.
    let mut own = request.clone();
    own.0.retain(|key, _| ["interface", "local_ip", "ip_version"].contains(&key.as_str()));
    own.put("local_interface", true, 2);
    let name = own.0.get("interface").map(|name| name.value());
    let mut rows = Vec::new();
    let start = Row { properties: own.clone(), nodes: Vec::new() };
    start.grow(&own, name.as_ref().and_then(Json::as_str), nodes, &mut rows);
    for root in nodes.iter().filter(|node| node.is_root) {
        for alternative in &root.alternatives {
            let start = Row { properties: alternative.clone(), nodes: vec![root] };
            start.grow(alternative, root.uid.as_deref(), nodes, &mut rows);
        }
    }
    for node in nodes.iter().filter(|node| !node.is_link && !node.is_root) {
        let matched = rows.iter().filter(|row| node.fits(&row.properties, None));
        let copies =
            matched.flat_map(|row| node.alternatives.iter().map(|set| row.with(node, set, true)));
        let copies: Vec<_> = copies.take(MAX_COMBINATIONS.saturating_sub(rows.len())).collect();
        rows.extend(copies);
    }
    rows
}

/// The best of the request's merges with the rows that describe it, and the request itself.
pub fn look_up(nodes: &[Node], request: Set, acted: &mut Vec<Rc<str>>) -> Vec<Set> {
    let mut found = Vec::new();
    for row in rows(nodes, &request)
        .iter()
        .filter(|row| !row.nodes.is_empty() && request.is_described_by(&row.properties))
    {
        found.extend(row.properties.merged(&request));
        row.nodes.iter().for_each(|node| mention(acted, &node.file));
    }
    found.push(request);
    found.sort_by(Set::best_first);
    found.truncate(MAX_ROWS_USED);
    found
}

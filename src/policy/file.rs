//! Reads a policy file in libtaps' own format.

use std::fmt::Display;

use jsonc_parser::ast::{ObjectProp, Value as Node};
use jsonc_parser::common::Ranged;
use serde_json::Value as Json;

use super::Policy;
use super::links::Facts;
use super::rule::{Condition, Rule};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{self, Change, Id, Names, Value, When, closed_to_policy, syntax};
use crate::text::{self, quoted, same_name};

/// Of the format. A later one that older libraries would misread gets the next number.
const VERSION: f64 = 1.0;

pub struct File<'a> {
    name: &'a str,
    text: &'a str,
    root: Node<'a>,
}

/// The members of an object whose names are fixed, in the order of those names.
type Members<'a, const N: usize> = [Option<&'a Node<'a>>; N];

impl<'a> File<'a> {
    pub fn new(name: &'a str, text: &'a str) -> Result<Self> {
        let Some(root) = syntax::tree(text)? else {
            fail!(BadArgument, "the file has only comments")
        };
        let file = Self { name, text, root };
        // First, because a later version may have members that are unknown here.
        let entries = file.entries(Some(&file.root))?;
        if let Some(version) =
            entries.iter().find(|entry| same_name(entry.name.as_str(), "version"))
            && file.json(&version.value)?.as_f64() != Some(VERSION)
        {
            return Err(
                file.error(version, format_args!("this libtaps reads only \"version\": {VERSION}"))
            );
        }
        Ok(file)
    }

    fn error(&self, at: &impl Ranged, cause: impl Display) -> Error {
        Error::new(Code::BadArgument, format!("{}: {cause}", syntax::place(self.text, at.start())))
    }

    fn json(&self, node: &Node<'_>) -> Result<Json> {
        syntax::to_json(node, 1).map_err(|error| self.error(node, error))
    }

    fn typed<T>(
        &self,
        node: Option<&Node<'_>>,
        what: &str,
        cast: fn(&Json) -> Option<T>,
    ) -> Result<Option<T>> {
        let convert = |node| {
            cast(&self.json(node)?).ok_or_else(|| self.error(node, format_args!("expected {what}")))
        };
        node.map(convert).transpose()
    }

    fn string(&self, node: Option<&Node<'_>>) -> Result<Option<String>> {
        self.typed(node, "a string", |json| json.as_str().map(str::to_owned))
    }

    fn flag(&self, node: Option<&Node<'_>>) -> Result<Option<bool>> {
        self.typed(node, "true or false", Json::as_bool)
    }

    fn entries<'n>(&self, node: Option<&'n Node<'n>>) -> Result<&'n [ObjectProp<'n>]> {
        match node {
            None => Ok(&[]),
            Some(Node::Object(object)) => Ok(&object.properties),
            Some(other) => Err(self.error(other, "expected an object")),
        }
    }

    fn members<'n, const N: usize>(
        &self,
        node: &'n Node<'n>,
        names: [&str; N],
    ) -> Result<Members<'n, N>> {
        let mut members = [None; N];
        for entry in self.entries(Some(node))? {
            let given = entry.name.as_str();
            let problem = match names.iter().position(|name| same_name(name, given)) {
                Some(place) if members[place].replace(&entry.value).is_none() => continue,
                Some(_) => "is there twice".into(),
                None if same_name(given, "description") => continue,
                None => format!(
                    "is unknown; did you mean \"{}\"?",
                    text::nearest(given, names).unwrap_or_default()
                ),
            };
            return Err(self.error(entry, format_args!("the member {} {problem}", quoted(given))));
        }
        Ok(members)
    }

    fn sections(&self) -> Result<Members<'_, 4>> {
        self.members(&self.root, ["version", "profiles", "interfaces", "rules"])
    }

    fn label(&self, node: &Node<'_>, name: Option<String>) -> String {
        let line = 1 + self.text[..node.start()].matches('\n').count();
        format!("{}:{line}{}", self.name, name.map(|name| format!(" ({name})")).unwrap_or_default())
    }

    fn change(&self, node: Option<&Node<'_>>, names: &Names<'_>) -> Result<Change> {
        let Some(node) = node else { return Ok(Change::default()) };
        let change = properties::parse_node(node, self.text, names)?;
        if let Some((name, _)) = change.own.first() {
            return Err(
                self.error(node, format_args!("{} is the application's to set", quoted(name)))
            );
        }
        for setting in &change.settings {
            if let Some(why) = closed_to_policy(setting.id) {
                fail!(
                    BadArgument,
                    "{}: policy cannot set \"{}\", as {why}",
                    setting.place,
                    setting.id.name()
                );
            }
        }
        Ok(change)
    }

    /// The rules of any file may use them, so all profiles are read before any rule.
    pub fn read_profiles(&self, policy: &mut Policy, transports: &[&'static str]) -> Result<()> {
        let [_, profiles, ..] = self.sections()?;
        for entry in self.entries(profiles)? {
            let name = entry.name.as_str();
            let change = self.change(Some(&entry.value), &Names { transports, profiles: &[] })?;
            if let Some(place) =
                policy.profile_names.iter().position(|known| same_name(known, name))
            {
                policy.profile_names.remove(place);
                policy.profiles.remove(place);
            }
            policy.profile_names.push(name.into());
            policy
                .profiles
                .push((self.label(&entry.value, Some(format!("profile {name}"))).into(), change));
        }
        Ok(())
    }

    pub fn read_rest(&self, policy: &mut Policy, transports: &[&'static str]) -> Result<()> {
        let [_, _, interfaces, rules] = self.sections()?;
        for entry in self.entries(interfaces)? {
            let [kind, metered, pvd] = self.members(&entry.value, ["type", "metered", "pvd"])?;
            let strings = |json: &Json| {
                let items = json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice);
                items.iter().map(|item| item.as_str().map(str::to_owned)).collect()
            };
            policy.links.push(Facts {
                pattern: entry.name.as_str().into(),
                kind: self.string(kind)?,
                is_metered: self.flag(metered)?,
                domains: self.typed(pvd, "a string, or an array of strings", strings)?,
            });
        }
        let rules = match rules {
            None => &[][..],
            Some(Node::Array(rules)) => &rules.elements,
            Some(other) => return Err(self.error(other, "expected an array of rules")),
        };
        for node in rules {
            let rules =
                self.rule(node, policy, &Names { transports, profiles: &policy.profile_names })?;
            policy.rules.extend(rules);
        }
        Ok(())
    }

    /// A table of scores makes one more rule for each of its entries.
    fn rule(&self, node: &Node<'_>, policy: &Policy, names: &Names<'_>) -> Result<Vec<Rule>> {
        let [name, conditions, add, replace, score, drop] =
            self.members(node, ["name", "match", "add", "replace", "score", "drop"])?;
        let condition = |entry: &ObjectProp<'_>, name: &str, value: &Json| {
            Condition::parse(name, value, names).map_err(|error| self.error(entry, error))
        };
        let mut rule =
            Rule { label: self.label(node, self.string(name)?).into(), ..Rule::default() };
        for entry in self.entries(conditions)? {
            rule.conditions.push(condition(entry, entry.name.as_str(), &self.json(&entry.value)?)?);
        }

        let table = score.filter(|score| matches!(score, Node::Object(_)));
        let number = |node| {
            self.typed(node, "a number as the score", Json::as_f64).map(Option::unwrap_or_default)
        };
        let mut rules = Vec::new();
        for key in self.entries(table)? {
            for entry in self.entries(Some(&key.value))? {
                let mut scoring = Rule { score: number(Some(&entry.value))?, ..rule.clone() };
                scoring.conditions.push(condition(
                    entry,
                    key.name.as_str(),
                    &entry.name.as_str().into(),
                )?);
                rules.push(scoring);
            }
        }
        rule.score = number(score.filter(|_| table.is_none()))?;
        rule.drops = self.flag(drop)?.unwrap_or(false);
        rule.add = with_profile(self.change(add, names)?, policy);
        rule.replace = with_profile(self.change(replace, names)?, policy);

        if [add, replace, score, drop].iter().all(Option::is_none) {
            return Err(
                self.error(node, "a rule needs \"add\", \"replace\", \"score\" or \"drop\"")
            );
        }
        let is_early = |id: Id| id.definition().when == When::Before;
        if let Some((setting, _)) =
            rule.settings().find(|(s, _)| rule.is_for_candidates() && is_early(s.id))
        {
            let (place, name) = (&setting.place, setting.id.name());
            fail!(
                BadArgument,
                "{place}: \"{name}\" is settled before there are candidates, so a rule that scores, drops or matches on them cannot set it"
            );
        }
        rules.insert(0, rule);
        Ok(rules)
    }
}

/// Puts a named profile's settings in the place of its name.
fn with_profile(mut change: Change, policy: &Policy) -> Change {
    let named = change.settings.extract_if(.., |setting| setting.id == Id::Profile).last();
    if let Some(Value::Text(name)) = named.map(|setting| setting.value) {
        for setting in policy.profile(&name).iter().flat_map(|(_, profile)| &profile.settings) {
            if !change.touches(setting.id) {
                change.settings.push(setting.clone());
            }
        }
    }
    change
}

//! Reads values out of TOML tables, and places whatever is wrong with them at their line.
//!
//! Parsers see each value as trimmed text and know nothing of TOML, so `1400` and `"1400"` read alike.

use std::borrow::Cow;
use std::collections::HashSet;
use std::hash::Hash;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{ConfigError, spelling};
use crate::Invalid;

type Value<'a> = Spanned<DeValue<'a>>;
type Keys = &'static [&'static str];

/// The file being read.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub(super) path: &'a Path,
    pub(super) text: &'a str,
}

impl<'a> Source<'a> {
    pub(super) fn parse(self) -> Result<DeTable<'a>, ConfigError> {
        DeTable::parse(self.text).map(Spanned::into_inner).map_err(|error| {
            // The error's own Display would quote the line, which may hold a key.
            let cause = format!("not valid TOML: {}", error.message());
            let remedy = "write each key once, as key = \"value\" in straight quotes, under a heading \
                          such as [gateway] or [[peer]]";
            self.error(error.span().map_or(0, |span| span.start), &Invalid::new(cause, remedy))
        })
    }

    fn error(self, offset: usize, problem: &Invalid) -> ConfigError {
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        ConfigError::new(self.path, Some(line), problem)
    }
}

/// A table that holds only known keys. They match in any letter case.
pub(super) struct Table<'a> {
    source: Source<'a>,
    /// Where its heading is.
    offset: usize,
    entries: &'a DeTable<'a>,
}

impl<'a> Table<'a> {
    pub(super) fn root(
        source: Source<'a>,
        entries: &'a DeTable<'a>,
        keys: Keys,
    ) -> Result<Self, ConfigError> {
        Self { source, offset: 0, entries }.deny_unknown_keys(keys, |name, value| {
            let first = value.as_array().and_then(|items| items.first()).map_or(value, Spanned::get_ref);
            if first.is_table() {
                Invalid::new(format!("unknown table {name:?}"), spelling::suggest(name, keys))
            } else {
                Invalid::new(
                    format!("{name:?} is outside any table"),
                    "move it below a heading such as [gateway]",
                )
            }
        })
    }

    /// The table `[name]`, which must be there.
    pub(super) fn table(&self, name: &str, keys: Keys) -> Result<Self, ConfigError> {
        let missing = Invalid::new(format!("there is no [{name}] table"), format!("add the line [{name}]"));
        let value = self.value(name)?.ok_or_else(|| self.error(name, &missing))?;
        self.child(value, &format!("[{name}]"), keys)
    }

    /// Every `[[name]]`, in the order of the file.
    pub(super) fn tables(&self, name: &str, keys: Keys) -> Result<Vec<Self>, ConfigError> {
        let heading = format!("[[{name}]]");
        let mut tables = Vec::new();
        for value in self.values(name) {
            for item in value.get_ref().as_array().ok_or_else(|| self.wrong_heading(value, &heading))?.iter()
            {
                tables.push(self.child(item, &heading, keys)?);
            }
        }
        tables.sort_by_key(|table| table.offset);
        Ok(tables)
    }

    pub(super) fn optional<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, Invalid>,
    ) -> Result<Option<T>, ConfigError> {
        self.value(key)?.map(|value| self.parse(key, value, parse)).transpose()
    }

    /// `example` is offered as the remedy when the key is missing.
    pub(super) fn required<T>(
        &self,
        key: &str,
        example: &str,
        parse: impl FnOnce(&str) -> Result<T, Invalid>,
    ) -> Result<T, ConfigError> {
        self.optional(key, parse)?.ok_or_else(|| self.missing(key, example))
    }

    pub(super) fn missing(&self, key: &str, example: &str) -> ConfigError {
        let remedy = format!("add a line such as {key} = \"{example}\"");
        self.error(key, &Invalid::new(format!("this table has no `{key}`"), remedy))
    }

    /// An optional `true` or `false`, in quotes or not.
    pub(super) fn flag(&self, key: &str) -> Result<Option<bool>, ConfigError> {
        const WORDS: &[(&str, bool)] =
            &[("true", true), ("false", false), ("yes", true), ("no", false), ("on", true), ("off", false)];
        match self.value(key)?.and_then(|value| value.get_ref().as_bool()) {
            None => self.optional(key, |text| spelling::keyword(text, "value", WORDS)),
            flag => Ok(flag),
        }
    }

    /// An optional list. A lone value counts as a list of one.
    pub(super) fn list<T>(
        &self,
        key: &str,
        mut parse: impl FnMut(&str) -> Result<T, Invalid>,
    ) -> Result<Option<Vec<T>>, ConfigError> {
        let Some(value) = self.value(key)? else { return Ok(None) };
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array);
        let mut parse_item = |text: &str| {
            parse(text).map_err(|problem| match text.contains([',', ';']) {
                true => {
                    Invalid::new("this looks like several values", "write them as a list: [\"one\", \"two\"]")
                }
                false => problem,
            })
        };
        items.iter().map(|item| self.parse(key, item, &mut parse_item).map(Some)).collect()
    }

    /// An optional list that has at least one value, and none twice.
    pub(super) fn some<T: Clone + Eq + Hash>(
        &self,
        key: &str,
        mut parse: impl FnMut(&str) -> Result<T, Invalid>,
    ) -> Result<Option<Vec<T>>, ConfigError> {
        let mut seen = HashSet::new();
        let list = self.list(key, |text| match parse(text)? {
            item if seen.insert(item.clone()) => Ok(item),
            _ => Err(Invalid::new("listed twice", "remove one of them")),
        })?;
        if list.as_ref().is_some_and(Vec::is_empty) {
            return Err(self.error(key, &Invalid::new(format!("`{key}` is empty"), "list at least one")));
        }
        Ok(list)
    }

    /// Places a problem at `key`, or at the heading if the key is absent.
    pub(super) fn error(&self, key: &str, problem: &Invalid) -> ConfigError {
        self.source.error(self.values(key).next().map_or(self.offset, |value| value.span().start), problem)
    }

    /// The folder that paths are relative to.
    pub(super) fn folder(&self) -> &'a Path {
        self.source.path.parent().unwrap_or(Path::new(""))
    }

    fn child(&self, value: &'a Value<'a>, heading: &str, keys: Keys) -> Result<Self, ConfigError> {
        let entries = value.get_ref().as_table().ok_or_else(|| self.wrong_heading(value, heading))?;
        Self { source: self.source, offset: value.span().start, entries }.deny_unknown_keys(
            keys,
            |name, _| {
                Invalid::new(format!("unknown key {name:?} in {heading}"), spelling::suggest(name, keys))
            },
        )
    }

    fn wrong_heading(&self, value: &Value<'_>, heading: &str) -> ConfigError {
        let problem = Invalid::new("the wrong kind of table", format!("write its heading as {heading}"));
        self.source.error(value.span().start, &problem)
    }

    fn deny_unknown_keys(
        self,
        keys: Keys,
        unknown: impl FnOnce(&str, &DeValue<'_>) -> Invalid,
    ) -> Result<Self, ConfigError> {
        let is_known = |name: &str| keys.iter().any(|key| key.eq_ignore_ascii_case(name));
        let unknown_keys = self.entries.iter().filter(|(name, _)| !is_known(name.get_ref()));
        match unknown_keys.min_by_key(|(name, _)| name.span().start) {
            Some((name, value)) => {
                Err(self.source.error(name.span().start, &unknown(name.get_ref(), value.get_ref())))
            }
            None => Ok(self),
        }
    }

    fn values(&self, key: &str) -> impl Iterator<Item = &'a Value<'a>> {
        self.entries
            .iter()
            .filter(move |(name, _)| name.get_ref().eq_ignore_ascii_case(key))
            .map(|entry| entry.1)
    }

    fn value(&self, key: &str) -> Result<Option<&'a Value<'a>>, ConfigError> {
        let mut values = self.values(key);
        match (values.next(), values.next()) {
            (Some(one), Some(other)) => {
                let problem = Invalid::new(format!("`{key}` is given twice"), "remove one of them");
                Err(self.source.error(one.span().start.max(other.span().start), &problem))
            }
            (value, _) => Ok(value),
        }
    }

    fn parse<T>(
        &self,
        key: &str,
        value: &Value<'_>,
        parse: impl FnOnce(&str) -> Result<T, Invalid>,
    ) -> Result<T, ConfigError> {
        as_text(value.get_ref())
            .map_err(|problem| problem.about(key))
            .and_then(|text| parse(&text).map_err(|problem| problem.about(format_args!("{key} {text:?}"))))
            .map_err(|problem| self.source.error(value.span().start, &problem))
    }
}

fn as_text<'a>(value: &'a DeValue<'_>) -> Result<Cow<'a, str>, Invalid> {
    match value {
        DeValue::String(text) if text.trim().is_empty() => {
            Err(Invalid::new("the value is empty", "fill it in, or remove it"))
        }
        DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(Invalid::new("the value is in an unknown encoding", "save the file as UTF-8"))
        }
        DeValue::String(text) => Ok(text.trim().into()),
        DeValue::Integer(number) => Ok(number.to_string().into()),
        DeValue::Float(number) => Ok(number.as_str().into()),
        other => Err(Invalid::new(format!("unexpected {}", other.type_str()), "give one value, in quotes")),
    }
}

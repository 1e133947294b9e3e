//! Topic names that may hold `{from}` and `{to}`.

const FROM: &str = "{from}";
const TO: &str = "{to}";

/// One with no leading slash fits any namespace.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::io::log) struct TopicPattern(String);

/// How a topic's name fits a pattern.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::io::log) struct Fit<'a> {
    /// What stands before the pattern's own text.
    pub namespace: &'a str,
    pub from: Option<&'a str>,
    pub to: Option<&'a str>,
}

impl TopicPattern {
    pub(in crate::io::log) fn parse(text: &str) -> Result<Self, String> {
        if text.replacen(FROM, "", 1).replacen(TO, "", 1).contains(['{', '}']) {
            return Err(format!("only {FROM} and {TO} may stand in a topic, once each: {text:?}"));
        }
        Ok(Self(text.to_owned()))
    }

    pub(in crate::io::log) fn as_str(&self) -> &str {
        &self.0
    }

    /// `topic` starts with a slash.
    pub(in crate::io::log) fn fit<'a>(&self, topic: &'a str) -> Option<Fit<'a>> {
        if self.0.starts_with('/') {
            return fit(&self.0, topic);
        }
        topic.match_indices('/').find_map(|(at, _)| {
            let (namespace, rest) = topic.split_at(at + 1);
            Some(Fit { namespace, ..fit(&self.0, rest)? })
        })
    }
}

/// An id takes as little of the name as it can, and never a slash.
fn fit<'a>(pattern: &str, topic: &'a str) -> Option<Fit<'a>> {
    let Some(at) = pattern.find('{') else { return (pattern == topic).then(Fit::default) };
    let (topic, is_from) = (topic.strip_prefix(&pattern[..at])?, pattern[at..].starts_with(FROM));
    let pattern = &pattern[at + if is_from { FROM.len() } else { TO.len() }..];
    (1..=topic.find('/').unwrap_or(topic.len())).find_map(|length| {
        let (id, rest) = topic.split_at_checked(length)?;
        let rest = fit(pattern, rest)?;
        Some(if is_from { Fit { from: Some(id), ..rest } } else { Fit { to: Some(id), ..rest } })
    })
}

//! A name that stands for several columns: `dist_{to}`, `dis_arr[]` or `nodes[1:].dis`.

use super::label::{Label, as_path};
use crate::io::log::driver::{Slice, TopicPattern};

pub(super) struct Pattern {
    /// Tools write an array's index straight after its name, or after a mark.
    forms: Vec<TopicPattern>,
    /// Of the last array, where it has arrays. Their indices then stand in for `{from}` and `{to}`.
    pub slice: Option<Slice>,
}

/// A column that fits, and what stands in its label for `{from}` and `{to}`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Match {
    pub column: usize,
    pub from: Option<String>,
    pub to: Option<String>,
}

impl Pattern {
    /// `None` for the name of a single column.
    pub(super) fn parse(text: &str) -> Result<Option<Self>, String> {
        let (mut rest, mut slice, mut forms) = (text, None, [String::new(), String::new()]);
        for hole in ["{to}", "{from}"] {
            let Some((before, inside, after)) = last_array(rest) else { break };
            let parsed = Slice::parse(inside).ok_or(format!("`[{inside}]` is no slice"))?;
            forms = [format!("{hole}{after}{}", forms[0]), format!("/{hole}{after}{}", forms[1])];
            (rest, slice) = (before, slice.or(Some(parsed)));
        }
        if slice.is_none() && !text.contains('{') {
            return Ok(None);
        }
        let forms =
            forms.iter().map(|end| TopicPattern::parse(&as_path(&format!("{rest}{end}"))[1..]));
        Ok(Some(Self { forms: forms.collect::<Result<_, _>>()?, slice }))
    }

    pub(super) fn matches(&self, labels: &[Label]) -> Vec<Match> {
        let in_slice = |index: Option<&str>| match (self.slice, index.map(str::parse)) {
            (Some(slice), Some(Ok(index))) => slice.within(usize::MAX).contains(&index),
            (slice, _) => slice.is_none(),
        };
        let fit = |(column, label): (usize, &Label)| {
            let names = [&label.stem, &label.path];
            let mut fits =
                names.into_iter().flat_map(|name| self.forms.iter().map(|it| it.fit(name)));
            let fit = fits.find_map(|fit| fit.filter(|fit| in_slice(fit.to)))?;
            Some(Match { column, from: fit.from.map(str::to_owned), to: fit.to.map(str::to_owned) })
        };
        labels.iter().enumerate().filter_map(fit).collect()
    }
}

/// The text before, inside and after the last `[]` or `[a:b]`.
fn last_array(text: &str) -> Option<(&str, &str, &str)> {
    text.rmatch_indices('[').find_map(|(at, _)| {
        let (inside, after) = text[at + 1..].split_once(']')?;
        (inside.is_empty() || inside.contains(':')).then_some((&text[..at], inside, after))
    })
}

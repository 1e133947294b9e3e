//! `input.ranges.valid`: `ok`, `not nlos`, or a comparison such as `id != -1`.

use std::cmp::Ordering::{self, Equal, Greater, Less};

#[derive(Clone, Copy, Debug)]
pub(in crate::io::log) struct Condition<'a> {
    pub field: &'a str,
    pub test: Test,
}

/// Whether a value must, or must not, compare so with a number.
#[derive(Clone, Copy, Debug)]
pub(in crate::io::log) struct Test {
    order: Ordering,
    number: f64,
    must: bool,
}

impl<'a> Condition<'a> {
    /// Whatever is no condition is left in `field`, where it will name nothing.
    pub(in crate::io::log) fn parse(text: &'a str) -> Self {
        const SIGNS: [(&str, Ordering, bool); 6] = [
            ("==", Equal, true),
            ("!=", Equal, false),
            ("<=", Greater, false),
            (">=", Less, false),
            ("<", Less, true),
            (">", Greater, true),
        ];
        let compared = SIGNS.into_iter().find_map(|(sign, order, must)| {
            let (field, number) = text.split_once(sign)?;
            Some((field, Test { order, number: number.trim().parse().ok()?, must }))
        });
        let negated = text.strip_prefix("not ").or(text.strip_prefix('!'));
        let against_zero = Test { order: Equal, number: 0.0, must: negated.is_some() };
        let (field, test) = compared.unwrap_or((negated.unwrap_or(text), against_zero));
        Self { field: field.trim(), test }
    }
}

impl Test {
    pub(in crate::io::log) fn passes(self, value: f64) -> bool {
        (value.partial_cmp(&self.number) == Some(self.order)) == self.must
    }
}

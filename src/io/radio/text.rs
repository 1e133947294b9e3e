//! Strict readers of the fields in a line.

/// Hexadecimal digits alone, as many as `lengths` allows.
pub(super) fn hex(text: &str, lengths: std::ops::RangeInclusive<usize>) -> Option<u32> {
    let is_hex = lengths.contains(&text.len()) && text.bytes().all(|it| it.is_ascii_hexdigit());
    u32::from_str_radix(text, 16).ok().filter(|_| is_hex)
}

/// A number with exactly two decimals, so that one that was cut or spliced is refused.
pub(super) fn two_decimals(text: &str) -> Option<f64> {
    let (whole, decimals) = text.strip_prefix('-').unwrap_or(text).split_once('.')?;
    let is_plain = (1..=7).contains(&whole.len())
        && decimals.len() == 2
        && whole.bytes().chain(decimals.bytes()).all(|it| it.is_ascii_digit());
    text.parse().ok().filter(|_| is_plain)
}

/// The text before `marker`, and the rest from `marker` on.
pub(super) fn split_before<'a>(line: &'a str, marker: &str) -> Option<(&'a str, &'a str)> {
    line.find(marker).map(|at| line.split_at(at))
}

/// What stands between `name` and the first of `ends`.
pub(super) fn field<'a>(text: &'a str, name: &str, ends: &[char]) -> Option<&'a str> {
    let (_, rest) = text.split_once(name)?;
    Some(rest.split(ends).next()?.trim())
}

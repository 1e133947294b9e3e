//! Numbers and dates as people and spreadsheets write them.

use chrono::{DateTime, NaiveDateTime, NaiveTime, Timelike};

/// What pandas, R, databases and spreadsheets write for no value.
const MISSING: [&str; 7] = ["", "-", "na", "n/a", "#n/a", "null", "none"];

/// The decimal marks that a column has shown so far.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Marks {
    point: bool,
    comma: bool,
}

impl Marks {
    pub(super) fn are_mixed(&self) -> bool {
        self.point && self.comma
    }
}

/// Whether some of these columns has shown a decimal point, and none a decimal comma.
pub(super) fn have_only_points(columns: &[Marks]) -> bool {
    columns.iter().any(|marks| marks.point) && !columns.iter().any(|marks| marks.comma)
}

/// A cell such as `21,506`, with the comma read as a separator of thousands.
pub(super) fn thousands(cell: &[u8]) -> Option<f64> {
    let (high, low) = str::from_utf8(cell).ok()?.split_once(',')?;
    let is_grouped = high.len() <= 3 && !high.starts_with('0') && low.len() == 3;
    Some(f64::from(
        high.parse::<u32>().ok().filter(|_| is_grouped)? * 1000 + low.parse::<u32>().ok()?,
    ))
}

pub(super) fn flag(cell: &[u8]) -> Option<f64> {
    let is_among =
        |words: [&str; 2]| words.iter().any(|it| cell.eq_ignore_ascii_case(it.as_bytes()));
    is_among(["true", "yes"]).then_some(1.0).or(is_among(["false", "no"]).then_some(0.0))
}

/// Seconds since midnight.
pub(in crate::io::log) fn time_of_day_s(cell: &[u8]) -> Option<f64> {
    let text = str::from_utf8(cell).ok()?.replace(',', ".");
    let time = NaiveTime::parse_from_str(&text, "%H:%M:%S%.f").ok()?;
    Some(f64::from(time.num_seconds_from_midnight()) + f64::from(time.nanosecond()) / 1e9)
}

/// A missing value is NaN.
pub(super) fn number(cell: &[u8], marks: &mut Marks) -> Result<f64, &'static str> {
    let number = match short_decimal(cell, marks) {
        Some(number) => number,
        None => any_number(str::from_utf8(cell).map_err(|_| "is not a number")?, marks)?,
    };
    if marks.are_mixed() {
        return Err("has another decimal mark than the rows above; \
                    save the file without thousands separators");
    }
    Ok(number)
}

/// The usual cell. Up to 15 digits and their power of ten are exact, so the quotient rounds right.
fn short_decimal(cell: &[u8], marks: &mut Marks) -> Option<f64> {
    const POWERS: [f64; 15] =
        [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14];
    let (sign, text) = cell.strip_prefix(b"-").map_or((1.0, cell), |rest| (-1.0, rest));
    if text.len() > POWERS.len() || !text.last()?.is_ascii_digit() {
        return None;
    }
    let (mut digits, mut decimals) = (0u64, None);
    for (index, &byte) in text.iter().enumerate() {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + u64::from(byte - b'0'),
            b'.' if decimals.is_none() => decimals = Some(text.len() - 1 - index),
            _ => return None,
        }
    }
    marks.point |= decimals.is_some();
    Some(sign * digits as f64 / POWERS[decimals.unwrap_or(0)])
}

fn any_number(text: &str, marks: &mut Marks) -> Result<f64, &'static str> {
    if let Ok(number) = text.parse::<f64>() {
        marks.point |= text.contains('.');
        // C writes `-nan`, which would sort before every stamp.
        return Ok(if number.is_nan() { f64::NAN } else { number });
    }
    let text = text.trim().replace('\u{2212}', "-");
    if MISSING.iter().any(|word| word.eq_ignore_ascii_case(&text)) {
        return Ok(f64::NAN);
    }
    // The last mark is the decimal one, unless it is repeated.
    let is_alone = |&(at, mark): &(usize, &str)| text.find(mark) == Some(at);
    let decimal = text.rmatch_indices(['.', ',']).next().filter(is_alone);
    let (whole, fraction) = decimal.map_or((&*text, ""), |(at, _)| (&text[..at], &text[at + 1..]));
    let groups: Vec<&str> = whole.split(['.', ',', '\'', ' ', '\u{a0}', '\u{202f}']).collect();
    if groups[1..].iter().any(|group| group.len() != 3) {
        return Err("is not a number");
    }
    let plain = format!("{}{}{fraction}", groups.concat(), decimal.map_or("", |_| "."));
    let number = plain.parse().map_err(|_| "is not a number")?;
    marks.point |= matches!(decimal, Some((_, ".")));
    marks.comma |= matches!(decimal, Some((_, ",")));
    Ok(number)
}

/// Seconds since 1970. A date with no zone is in UTC.
pub(in crate::io::log) fn date_s(cell: &[u8]) -> Result<f64, &'static str> {
    const REFUSAL: &str = "is neither a number nor a date such as 2024-03-01T12:00:00.250Z";
    const LOCAL: [&str; 4] = [
        "%Y-%m-%d %H:%M:%S%.f",
        "%Y/%m/%d %H:%M:%S%.f",
        "%Y/%m/%d/%H:%M:%S%.f",
        "%d.%m.%Y %H:%M:%S%.f",
    ];
    let text = str::from_utf8(cell).map_err(|_| REFUSAL)?;
    let text = text.trim_end_matches("UTC").trim().replacen('T', " ", 1).replace(',', ".");
    if text.find('/').is_some_and(|at| at <= 2) {
        return Err("may have its day or its month first; write dates as 2024-03-01T12:00:00.250Z");
    }
    let zoned = || DateTime::parse_from_str(&text, "%Y-%m-%d %H:%M:%S%.f%#z").ok();
    let local = LOCAL.iter().find_map(|format| NaiveDateTime::parse_from_str(&text, format).ok());
    let date = local.or_else(|| Some(zoned()?.naive_utc())).ok_or(REFUSAL)?.and_utc();
    Ok(date.timestamp() as f64 + f64::from(date.timestamp_subsec_nanos()) / 1e9)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(text: &str) -> Result<f64, &'static str> {
        number(text.as_bytes(), &mut Marks::default())
    }

    #[test]
    fn numbers_in_any_locale() {
        for text in ["-1234.5", "-1234,5", "−1.234,5", "-1,234.5", "-1 234,5", "-1,2345E+03"] {
            assert_eq!(read(text), Ok(-1234.5), "{text}");
        }
        assert_eq!(read("1,234,567"), Ok(1_234_567.0));
        assert!(["", "NaN", "#N/A", "null"].iter().all(|text| read(text).unwrap().is_nan()));
        assert!(["abc", "1.2.3", "1 2", "5 m", "--1", ".", ","].iter().all(|it| read(it).is_err()));
    }

    #[test]
    fn a_column_keeps_to_one_decimal_mark() {
        let mut marks = Marks::default();
        assert_eq!(number(b"999.5", &mut marks), Ok(999.5));
        assert!(number(b"1,000", &mut marks).unwrap_err().contains("decimal mark"));
    }

    #[test]
    fn dates_in_any_unambiguous_form() {
        for text in [
            "2024-03-01T12:00:00.25Z",
            "2024-03-01 12:00:00.250",
            "2024-03-01 12:00:00.250 UTC",
            "2024-03-01T14:00:00.250000+02:00",
            "2024-03-01 07:00:00.25-0500",
            "2024/03/01 12:00:00.25",
            "2024/03/01/12:00:00.250000",
            "01.03.2024 12:00:00,250",
        ] {
            assert_eq!(date_s(text.as_bytes()), Ok(1_709_294_400.25), "{text}");
        }
        assert!(date_s(b"01/03/2024 12:00:00").unwrap_err().contains("month first"));
    }

    proptest! {
        #![proptest_config(crate::io::log::fuzz::seeded(2000))]

        #[test]
        fn the_quick_path_rounds_as_the_standard_library_does(text in r"-?[0-9]{1,9}(\.[0-9]{1,9})?") {
            prop_assert_eq!(read(&text), Ok(text.parse().unwrap()));
        }
    }
}

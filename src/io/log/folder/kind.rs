//! `input.ranges.valid` with a word, as in `column1 == range`, for a table that mixes kinds of record.

pub(super) struct Kind {
    pub column: usize,
    word: String,
    must_match: bool,
}

impl Kind {
    /// The column's name, and the kind once that column is found. `None` for any other condition.
    pub(super) fn parse(valid: &str) -> Option<(&str, impl FnOnce(usize) -> Self)> {
        let must_match = valid.contains("==");
        let (name, word) = valid.split_once(if must_match { "==" } else { "!=" })?;
        let word = word.trim().to_owned();
        word.parse::<f64>().is_err().then_some((name.trim(), move |column| Self {
            column,
            word,
            must_match,
        }))
    }

    pub(super) fn admits(&self, cell: &[u8]) -> bool {
        cell.eq_ignore_ascii_case(self.word.as_bytes()) == self.must_match
    }
}

//! The columns that hold a row's time.

use anyhow::{Result, ensure};

use super::header::Header;
use super::label::{self, Label};
use super::table::Cells;

const SECONDS: [&str; 3] = ["seconds", "secs", "sec"];
const NANOSECONDS: [&str; 5] = ["nanosec", "nanosecs", "nanoseconds", "nsec", "nsecs"];

#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    pub column: usize,
    /// Where `column` holds only the whole seconds.
    pub nanoseconds: Option<usize>,
}

impl Clock {
    /// A topic's export has the times of arrival and the header's stamps, which may all be zero.
    pub(super) fn find(header: &Header, on_arrival: bool) -> Result<Option<Self>> {
        let is_set = |column: usize| {
            header
                .sample
                .get(column)
                .is_some_and(|cell| cell.contains(|it| matches!(it, '1'..='9')))
        };
        let stamp = Self::named(&header.labels, "header.stamp")?
            .filter(|it| !on_arrival && (is_set(it.column) || it.nanoseconds.is_some_and(is_set)));
        if stamp.is_some() {
            return Ok(stamp);
        }
        let column = label::find(&header.labels, &label::spellings("time"))?;
        Ok(column.map(|column| Self::at(&header.labels, column)))
    }

    pub(super) fn named(labels: &[Label], name: &str) -> Result<Option<Self>> {
        let parts = SECONDS.map(|part| format!("{name}.{part}"));
        let column = label::find(labels, &[name, &parts[0], &parts[1], &parts[2]])?;
        Ok(column.map(|column| Self::at(labels, column)))
    }

    fn at(labels: &[Label], column: usize) -> Self {
        let path = labels[column].path.to_lowercase();
        let start = SECONDS.iter().find_map(|word| path.strip_suffix(word));
        let is_its_rest = |label: &Label| {
            let path = label.path.to_lowercase();
            start.and_then(|it| path.strip_prefix(it)).is_some_and(|it| NANOSECONDS.contains(&it))
        };
        Self { column, nanoseconds: labels.iter().position(is_its_rest) }
    }

    /// Empty where the label does not say.
    pub(super) fn unit(self, labels: &[Label]) -> &str {
        let label = &labels[self.column];
        let name = label.path.rsplit('/').next().unwrap_or_default().to_lowercase();
        if self.nanoseconds.is_some() || SECONDS.contains(&&*name) { "s" } else { &label.unit }
    }

    pub(super) fn columns(self) -> impl Iterator<Item = usize> {
        std::iter::once(self.column).chain(self.nanoseconds)
    }

    /// In the column's own ticks.
    pub(super) fn read(self, cells: &mut Cells) -> Result<f64> {
        let time = cells.time(self.column)?;
        let Some(column) = self.nanoseconds else { return Ok(time) };
        let rest_s = cells.number(column)? / 1e9;
        ensure!(rest_s < 1.0 || rest_s.is_nan(), "the nanoseconds come to more than a second");
        Ok(time + rest_s)
    }
}

//! Notices a clock that starts again within a file, which sorting would weave into one flight.

/// A step back by less than this is ordinary disorder.
const MIN_STEP_BACK_S: f64 = 5.0;
/// Fewer rows in order than this are no flight, so a shuffled file or a bad stamp has none.
const MIN_RUN_ROWS: usize = 50;

/// Rows that follow each other in time.
#[derive(Clone, Copy, Debug)]
struct RowSpan {
    /// That of the second row, so that one zero stamp does not count.
    first: f64,
    /// The last two. The earlier counts, so one far-future stamp does not.
    last: [f64; 2],
    rows: usize,
}

impl RowSpan {
    fn end(&self) -> f64 {
        self.last[0].min(self.last[1])
    }
}

/// Takes the stamps of one sensor in the file's order, in the file's own ticks.
#[derive(Debug, Default)]
pub(super) struct Restarts {
    longest: Option<RowSpan>,
    present: Option<RowSpan>,
    /// The longest stretch that two runs both cover.
    overlap: Option<(f64, f64)>,
}

impl Restarts {
    pub(super) fn add(&mut self, stamp: f64) {
        match &mut self.present {
            Some(run) if stamp >= run.end() => {
                run.first = if run.rows == 1 { stamp } else { run.first };
                (run.last, run.rows) = ([run.last[1], stamp], run.rows + 1);
            }
            _ => {
                self.end_run();
                self.present = Some(RowSpan { first: stamp, last: [stamp; 2], rows: 1 });
            }
        }
    }

    fn end_run(&mut self) {
        let Some(run) = self.present.take().filter(|run| run.rows >= MIN_RUN_ROWS) else { return };
        if let Some(earlier) = self.longest {
            let (from, to) = (run.first.max(earlier.first), run.end().min(earlier.end()));
            if self.overlap.is_none_or(|(start, end)| to - from > end - start) {
                self.overlap = Some((from, to));
            }
        }
        self.longest = self.longest.filter(|earlier| earlier.rows > run.rows).or(Some(run));
    }

    /// The times that the file goes through twice.
    pub(super) fn repeated_s(mut self, ticks_per_second: f64) -> Option<(f64, f64)> {
        self.end_run();
        let (from, to) = self.overlap?;
        let (from_s, to_s) = (from / ticks_per_second, to / ticks_per_second);
        (to_s - from_s > MIN_STEP_BACK_S).then_some((from_s, to_s))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repeated(stamps_s: impl IntoIterator<Item = u32>) -> Option<(f64, f64)> {
        let mut restarts = Restarts::default();
        stamps_s.into_iter().for_each(|stamp_s| restarts.add(stamp_s.into()));
        restarts.repeated_s(1.0)
    }

    #[test]
    fn only_two_flights_over_the_same_times_count() {
        assert_eq!(repeated((1..200).chain(2..100)), Some((3.0, 98.0)));
        assert_eq!(repeated((100..200).chain(1..100)), None);
        assert_eq!(repeated((1..100).chain([0]).chain(100..200)), None);
        assert_eq!(repeated((1..100).chain([9000]).chain(100..200)), None);
        assert_eq!(repeated((1..500).map(|row| row * 37 % 500)), None);
    }
}

//! Tells differences of ranges from ranges, which they would pass for half of the time.

pub(super) const DIFFERENCE_TYPE: &str = "ro_slam/msg/RangeDifference";
/// What others call a difference.
pub(super) const SPELLINGS: &str = "tdoa tdoa_meas range_difference range_diff distance_difference \
                                    distance_diff distancediff dist_diff diff";
/// An uncalibrated radio that lies beside another can read this little.
const LEAST_RANGE_M: f64 = -0.3;
/// Of the ranges. Differences are negative far more often, and sound ranges never.
const NEGATIVE_SHARE: f64 = 0.1;
const LEAST_NEGATIVES: u64 = 5;

/// Whether a column or a field is named as a difference is. A topic in front of its name says nothing.
pub(super) fn names_a_difference(path: &str) -> bool {
    let mut parts = path.rsplit(['/', '.', '[', ']']);
    let name = parts.find(|it| it.contains(char::is_alphabetic)).unwrap_or("").to_lowercase();
    let is_known = SPELLINGS.split_whitespace().any(|it| it == name);
    is_known || name.split('_').any(|word| ["tdoa", "difference"].contains(&word))
}

/// Whether a value is negative in earnest. Drivers say "not heard" with -1 or the like.
pub(super) fn is_signed(range_m: f64) -> bool {
    range_m < LEAST_RANGE_M && range_m.fract() < 0.0
}

/// Watches for differences that have been read as ranges, whatever they were called.
#[derive(Default)]
pub(crate) struct Signs {
    ranges: u64,
    negatives: u64,
    last_negative_m: f64,
}

impl Signs {
    pub(crate) fn add(&mut self, range_m: f64) {
        self.ranges += 1;
        if is_signed(range_m) && range_m != self.last_negative_m {
            (self.negatives, self.last_negative_m) = (self.negatives + 1, range_m);
        }
    }

    pub(crate) fn complaint(&self) -> Option<String> {
        let Self { ranges, negatives, .. } = *self;
        (negatives >= LEAST_NEGATIVES && negatives as f64 > NEGATIVE_SHARE * ranges as f64).then(|| {
            format!(
                "{negatives} of the {ranges} ranges are negative, so they look like differences of \
                 ranges (TDoA): give them as a table with the header `time,from,a,b,difference`, or \
                 as {DIFFERENCE_TYPE}"
            )
        })
    }
}

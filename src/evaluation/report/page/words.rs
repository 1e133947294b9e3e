//! Figures, times and ids as a reader wants them.

use crate::evaluation::report::plot::rounded;
use crate::types::integrity::Suspect;

const MAX_LISTED: usize = 6;

/// A key that sorts `B2` before `B10`.
pub(super) fn natural(id: &str) -> impl Ord {
    let runs = id.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let parts = runs.map(|run| {
        let is_text = !run[0].is_ascii_digit();
        let run = &run[run.iter().take_while(|byte| **byte == b'0').count()..];
        (is_text, if is_text { 0 } else { run.len() }, run.to_ascii_lowercase())
    });
    (parts.collect::<Vec<_>>(), id)
}

/// The first few, and how many more there are.
pub(super) fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    let mut items = items.into_iter();
    let shown: Vec<String> = items.by_ref().take(MAX_LISTED).map(|it| it.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Only none is 0%, and only all is 100%.
pub(super) fn percent(share: f64) -> String {
    match 100.0 * share {
        whole @ (0.0 | 100.0) => format!("{}%", whole.abs()),
        ..0.1 => "under 0.1%".to_owned(),
        percent => format!("{:.1}%", percent.min(99.9)),
    }
}

pub(super) fn metres(length_m: f64) -> String {
    // Or a small negative length would read as -0.00.
    let length_m = if length_m.abs() < 0.005 { 0.0 } else { length_m };
    rounded(length_m, if length_m.abs() < 10.0 { 2 } else { 1 }) + " m"
}

pub(super) fn lasting(duration_s: f64) -> String {
    match duration_s {
        ..0.1 => "under 0.1 s".to_owned(),
        ..600.0 => rounded(duration_s, 1) + " s",
        ..7200.0 => rounded(duration_s / 60.0, 1) + " min",
        _ => rounded(duration_s / 3600.0, 1) + " h",
    }
}

pub(super) fn suspect(suspect: Suspect) -> &'static str {
    match suspect {
        Suspect::Link => "the link to a radio",
        Suspect::Ranges => "the ranging as a whole",
        Suspect::Odometry => "the odometry",
        Suspect::Imu => "the IMU",
        Suspect::Altimeter => "the altimeter",
        Suspect::Survey => "the survey of the anchors",
        Suspect::Gnss => "the GNSS receiver",
    }
}

/// What a counter's key means. Those that are missing here explain themselves.
pub(super) fn reason(key: &str) -> String {
    let words = match key {
        "outlier" => "too far from the expected value",
        "prefilter_gate" => "too sudden a jump from the last range",
        "before_start" => "the vehicle was not found yet",
        "unconfirmed_id" => "the first ranges of a new id",
        "between_anchors" => "between two anchors, so not needed",
        "inter_node_rate" => "between fixed radios, more than needed",
        "unusable" => "of no use to the method",
        "suspected" => "its input was suspected of lying",
        "range_repeated" => "the radio kept repeating one value",
        "inputs_tried" => {
            "the recent flight was run again without each input, to find one that lies"
        }
        "gnss_no_fix" => "the GNSS receiver said that it had no fix",
        "same_ends" => "the same radio at both ends",
        "other_clock" => "stamped by another clock",
        "relinearised" => "the recent flight was solved again, which is routine",
        "relinearisation_failed" => "such a solve failed, and was ignored",
        "node_doubted" => "a radio's ranges kept disagreeing with its place",
        "vehicle_inflated" => "the pose's uncertainty was widened, to let ranges back in",
        "vehicle_relocated" => "the vehicle was found again",
        "range_variance_unknown" => "a range came with no variance, which is fine",
        key => return key.replace('_', " "),
    };
    words.to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_in_ids_sort_by_their_value() {
        let sorted =
            ["2", "007", "10", "18446744073709551616", "a9", "B2", "b3", "B10", "B10x", "é"];
        let mut ids = sorted;
        ids.reverse();
        ids.sort_by_key(|id| natural(id));
        assert_eq!(ids, sorted);
    }

    #[test]
    fn a_share_is_never_rounded_to_none_or_to_all() {
        let shown = [0.0, 1e-6, 0.5, 0.999_99, 1.0].map(percent);
        assert_eq!(shown, ["0%", "under 0.1%", "50.0%", "99.9%", "100%"]);
    }
}

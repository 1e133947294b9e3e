//! `report.html`: one flight on one page.

mod beacons;
mod errors;
mod map;
mod residuals;

use nalgebra::{Isometry3, Point3, Vector3};

use super::Record;
use super::plot::{Axis, Document, Ink, rounded};
use crate::estimate::{BeaconState, Calibration};
use crate::pipeline::Status;

/// A pose NEES this high, which a rigid move mostly mends, means that the frames differ.
const OTHER_FRAME_NEES: f64 = 25.0;

/// A record, and how it is laid out.
struct Page<'a> {
    record: &'a Record<'a>,
    /// Moves the truth into the map frame, where it was surveyed in another.
    map_from_truth: Option<Isometry3<f64>>,
    /// Times are shown from here.
    start_s: f64,
    duration_s: f64,
}

impl Record<'_> {
    pub(crate) fn html(&self, title: &str, status: &Status) -> String {
        let page = Page::new(self);
        let residuals = residuals::of(self);
        let mut document = Document::new(title);
        page.headline(&mut document);
        status.warnings.iter().chain(&status.advice).for_each(|text| document.warning(text));
        page.map(&mut document);
        page.errors(&mut document);
        page.beacons(&mut document, &residuals);
        page.residuals(&mut document, &residuals);
        calibration(&mut document, &self.estimate.calibration);
        counts(&mut document, status);
        document.finish()
    }
}

impl<'a> Page<'a> {
    fn new(record: &'a Record<'a>) -> Self {
        let in_other_frame = record.score.path.filter(|path| {
            let is_mended = path.nees > OTHER_FRAME_NEES && 2.0 * path.aligned_rmse_m < path.rmse_m;
            record.site.anchors_m.is_empty() && is_mended
        });
        let [start_s, end_s] = [record.poses.first(), record.poses.last()]
            .map(|pose| pose.map_or(0.0, |it| it.time_s));
        let map_from_truth = in_other_frame.map(|path| path.alignment.inverse());
        Self { record, map_from_truth, start_s, duration_s: end_s - start_s }
    }

    /// A point of the truth, in the map frame.
    fn placed_m(&self, true_m: Vector3<f64>) -> Vector3<f64> {
        let moved_m =
            self.map_from_truth.map_or(true_m, |frame| (frame * Point3::from(true_m)).coords);
        self.record.site.flatten(moved_m)
    }

    fn true_beacon_m(&self, id: &str) -> Option<Vector3<f64>> {
        self.record.truth.beacons.get(id).map(|true_m| self.placed_m(*true_m))
    }

    fn time_axis(&self) -> Axis {
        Axis::linear("time (s)", [0.0, self.duration_s])
    }

    fn headline(&self, document: &mut Document) {
        let Record { score, estimate, .. } = self.record;
        let count = |state| estimate.beacons.iter().filter(|beacon| beacon.state == state).count();
        let (anchors, verified) = (count(BeaconState::Anchor), count(BeaconState::Verified));
        let metres =
            |figure_m: Option<f64>| figure_m.map_or_else(String::new, |it| rounded(it, 3) + " m");
        document.figures(&[
            ("duration", rounded(self.duration_s, 1) + " s"),
            ("anchors", anchors.to_string()),
            ("beacons verified", format!("{verified} of {}", estimate.beacons.len() - anchors)),
            ("path RMSE", metres(score.path.map(|path| path.rmse_m))),
            ("path RMSE, aligned", metres(score.path.map(|path| path.aligned_rmse_m))),
            ("map RMSE", metres(score.map_rmse_m)),
            ("map RMSE, aligned", metres(score.aligned_map_rmse_m)),
            ("pose NEES", rounded(score.path.map(|path| path.nees), 1)),
        ]);
        if !score.missing.is_empty() {
            document.warning(&format!("Surveyed but not mapped: {}", score.missing.join(", ")));
        }
        if self.map_from_truth.is_some() {
            document.paragraph(
                "The truth seems to be in another frame. Below, it is turned about z and shifted \
                 to fit the path.",
            );
        }
    }
}

fn ink(state: BeaconState) -> Ink {
    match state {
        BeaconState::Anchor => Ink::Anchor,
        BeaconState::Ambiguous => Ink::Ambiguous,
        BeaconState::Verified => Ink::Verified,
    }
}

fn calibration(document: &mut Document, calibration: &Calibration) {
    let common = [
        ("range scale", calibration.range_scale),
        ("range offset (m)", calibration.range_offset_m),
        ("range latency (s)", calibration.range_latency_s),
        ("odometry scale", calibration.odometry_scale),
        ("yaw-rate bias (rad/s)", calibration.yaw_rate_bias_rad_s),
        ("altimeter bias (m)", calibration.altimeter_bias_m),
    ];
    let common = common.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
    let by_node =
        calibration.node_offsets_m.iter().map(|(id, it)| (format!("offset of {id} (m)"), *it));
    let by_tag = calibration.tags_m.iter().flat_map(|(id, place_m)| {
        ["x", "y", "z"]
            .iter()
            .zip(place_m)
            .map(move |(axis, it)| (format!("{axis} of tag {id} (m)"), *it))
    });
    let estimated = common
        .chain(by_node)
        .chain(by_tag)
        .map(|(name, it)| vec![name, rounded(it.value, 4), rounded(it.sigma, 4)]);
    let correlated = calibration.correlated_range_error_m.map(|sigma_m| {
        vec!["correlated range error (m)".to_owned(), rounded(sigma_m, 4), String::new()]
    });
    let rows: Vec<Vec<String>> = estimated.chain(correlated).collect();
    if !rows.is_empty() {
        document.heading("Calibration");
        document.table(&["quantity", "value", "σ"], 1, &rows);
    }
    let common = calibration.noise.iter().map(|(name, sigma)| (noise_label(name), *sigma));
    let by_node =
        calibration.range_sigmas_m.iter().map(|(id, it)| (format!("range to {id} (m)"), *it));
    let rows: Vec<Vec<String>> =
        common.chain(by_node).map(|(name, sigma)| vec![name, rounded(sigma, 4)]).collect();
    if !rows.is_empty() {
        document.heading("Noise, as learned or stated");
        document.table(&["source", "size"], 1, &rows);
    }
}

/// From `odometry_yaw_rad_sqrt_s` to `odometry yaw (rad/√s)`.
fn noise_label(name: &str) -> String {
    let units =
        [("_m_s_sqrt_s", "m/s/√s"), ("_rad_sqrt_s", "rad/√s"), ("_m_sqrt_s", "m/√s"), ("_m", "m")];
    let split = units.iter().find_map(|(suffix, unit)| Some((name.strip_suffix(suffix)?, unit)));
    split.map_or(name.to_owned(), |(words, unit)| format!("{} ({unit})", words.replace('_', " ")))
}

fn counts(document: &mut Document, status: &Status) {
    let groups = [
        ("received", &status.received),
        ("used", &status.used),
        ("rejected", &status.rejected),
        ("event", &status.events),
    ];
    let rows = groups.into_iter().flat_map(|(group, counts)| {
        let counted = counts.iter().filter(|(_, count)| **count > 0);
        counted
            .map(move |(name, count)| vec![group.to_owned(), (*name).to_owned(), count.to_string()])
    });
    document.heading("Measurements");
    document.table(&["", "", "count"], 2, &rows.collect::<Vec<_>>());
}

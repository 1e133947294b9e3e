//! The path and the map, from above and from the side.

use nalgebra::{Matrix2, Vector3};

use super::{Page, ink};
use crate::estimate::Beacon;
use crate::report::path_fit::true_position_m;
use crate::report::plot::{Axis, Chart, Document, Ink, Size};

pub(super) const AXIS_NAMES: [&str; 3] = ["x", "y", "z"];
/// More names than this hide the map.
const MAX_LABELS: usize = 60;
const MAX_HYPOTHESES_SHOWN: usize = 200;

impl Page<'_> {
    pub(super) fn map(&self, document: &mut Document) {
        let record = self.record;
        let true_path_m: Vec<Vector3<f64>> = (record.poses.iter())
            .map(|pose| true_position_m(&record.truth.path, pose.time_s))
            .map(|true_m| true_m.map_or(Vector3::repeat(f64::NAN), |it| self.placed_m(it)))
            .collect();
        document.heading("Path and map");
        let entries = [
            (Ink::Estimate, "path"),
            (Ink::Anchor, "anchor"),
            (Ink::Verified, "verified beacon, with 3σ"),
            (Ink::Ambiguous, "ambiguous beacon, with 3σ and its other hypotheses"),
            (Ink::Truth, "truth"),
        ];
        document.legend(&entries[..entries.len() - usize::from(record.score.is_empty())]);
        let views = [("From above", 1), ("From the side", 2)];
        let views = views.into_iter().take(if record.site.planar { 1 } else { 2 });
        document.charts(views.map(|(title, upward)| self.view(title, upward, &true_path_m)));
    }

    /// x runs to the right, and the axis `upward` up.
    fn view(&self, title: &str, upward: usize, true_path_m: &[Vector3<f64>]) -> Chart {
        let (record, beacons) = (self.record, &self.record.estimate.beacons);
        let path_m = || record.poses.iter().map(|pose| pose.position_m);
        let true_map_m = || record.truth.beacons.values().map(|true_m| self.placed_m(*true_m));
        let [x, y] = [0, upward].map(|axis| {
            let map_m = beacons.iter().flat_map(|it| hypotheses_m(it).chain([it.position_m]));
            let all_m =
                path_m().chain(true_path_m.iter().copied()).chain(true_map_m()).chain(map_m);
            Axis::linear(&format!("{} (m)", AXIS_NAMES[axis]), all_m.map(|point_m| point_m[axis]))
        });
        let seen = |point_m: Vector3<f64>| [point_m.x, point_m[upward]];
        let mut chart = Chart::new(title, Size::Map, x, y);
        chart.line(Ink::Truth, true_path_m.iter().copied().map(seen));
        chart.line(Ink::Estimate, path_m().map(seen));
        for beacon in beacons {
            let (ink, place) = (ink(beacon.state), seen(beacon.position_m));
            let covariance_m2 =
                Matrix2::from_fn(|i, j| beacon.covariance_m2[(i * upward, j * upward)]);
            chart.ellipse(ink, place, covariance_m2, 3.0);
            chart.scatter(ink, hypotheses_m(beacon).map(seen));
            chart.dots(ink, [place]);
        }
        chart.crosses(Ink::Truth, true_map_m().map(seen));
        for beacon in beacons.iter().filter(|_| beacons.len() <= MAX_LABELS) {
            chart.label(seen(beacon.position_m), &beacon.id);
        }
        chart
    }
}

fn hypotheses_m(beacon: &Beacon) -> impl Iterator<Item = Vector3<f64>> {
    let stride = beacon.hypotheses.len().div_ceil(MAX_HYPOTHESES_SHOWN).max(1);
    beacon.hypotheses.iter().step_by(stride).map(|hypothesis| hypothesis.position_m)
}

//! Each node in figures, and how each beacon converged.

use super::{Page, ink, worst};
use crate::evaluation::report::history::{History, Sighting};
use crate::evaluation::report::plot::{Axis, Chart, Document, Ink, Point, Size, rounded};
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::integrity::sigmas_m;

/// Errors below this are drawn at it.
const SMALLEST_SHOWN_M: f64 = 0.01;
const MAX_ROWS: usize = 60;
const MAX_CHARTED: usize = 24;

impl Page<'_> {
    pub(super) fn beacons(&self, document: &mut Document) {
        document.heading("Beacons");
        let concern = |node: &&Beacon| {
            let sigma_m = node.covariance_m2.trace().sqrt();
            self.live.beacon_error_m(node).map_or(sigma_m, |error_m| error_m.max(sigma_m))
        };
        let shown = worst(&self.nodes, MAX_ROWS, concern);
        if shown.len() < self.nodes.len() {
            document.paragraph(&format!(
                "These are the {} with the largest σ or error. beacons.csv has all {}.",
                shown.len(),
                self.nodes.len(),
            ));
        }
        let headings = [
            "id",
            "state",
            "x (m)",
            "y (m)",
            "z (m)",
            "latitude (°)",
            "longitude (°)",
            "horizontal σ (m)",
            "vertical σ (m)",
            "hypotheses",
            "verified after (s)",
            "error (m)",
            "moved by smoothing (m)",
            "smoothed error (m)",
        ];
        document.table(&headings, 2, &shown.iter().map(|node| self.row(node)).collect::<Vec<_>>());

        let charted = worst(&self.nodes, MAX_CHARTED, concern).into_iter();
        let histories = charted.filter_map(|it| Some((it, self.record.histories.get(&it.id)?)));
        let charts: Vec<Chart> =
            histories.map(|(it, history)| self.convergence(it, history)).collect();
        if !charts.is_empty() {
            document.folded("How each beacon settled", |document| {
                document.legend(&[
                    (Ink::Estimate, "distance from the truth, or with none, from the final place"),
                    (Ink::Ambiguous, "within 3σ, while ambiguous"),
                    (Ink::Verified, "within 3σ, once verified for good"),
                ]);
                document.charts(charts);
            });
        }
    }

    fn row(&self, node: &Beacon) -> Vec<String> {
        let (is_mapped, has_z) = (node.state != BeaconState::Anchor, self.directions() > 1);
        let [horizontal_m, vertical_m] = sigmas_m(&node.covariance_m2);
        let smoothed = self.smoothed.as_ref().filter(|_| is_mapped);
        let smoothed = smoothed.and_then(|it| Some((it, it.beacon(&node.id)?)));
        let place = self.record.estimate.georeference.map(|it| it.geodetic(node.position_m));
        vec![
            node.id.to_string(),
            node.state.name().to_owned(),
            format!("{:.2}", node.position_m.x),
            format!("{:.2}", node.position_m.y),
            if has_z { format!("{:.2}", node.position_m.z) } else { String::new() },
            rounded(place.map(|it| it.latitude_deg), 7),
            rounded(place.map(|it| it.longitude_deg), 7),
            rounded(is_mapped.then_some(horizontal_m), 3),
            rounded((is_mapped && has_z).then_some(vertical_m), 3),
            rounded(is_mapped.then_some(node.hypotheses.len() as f64), 0),
            rounded(self.record.histories.get(&node.id).and_then(History::time_to_verified_s), 1),
            rounded(self.live.beacon_error_m(node), 3),
            rounded(smoothed.map(|(_, it)| (it.position_m - node.position_m).norm()), 3),
            rounded(smoothed.and_then(|(solution, it)| solution.beacon_error_m(it)), 3),
        ]
    }

    fn convergence(&self, beacon: &Beacon, history: &History) -> Chart {
        let reference_m = self.live.true_beacon_m(&beacon.id).unwrap_or(beacon.position_m);
        let until_s = history.sightings.iter().skip(1).map(|it| it.time_s).chain([history.seen_s]);
        let steps = |height_m: &dyn Fn(&Sighting) -> f64| -> Vec<Point> {
            let step = |(it, until_s): (&Sighting, f64)| {
                let height_m = height_m(it).max(SMALLEST_SHOWN_M);
                [it.time_s, until_s].map(|time_s| [self.times.x(time_s), height_m])
            };
            history.sightings.iter().zip(until_s.clone()).flat_map(step).collect()
        };
        let errors = steps(&|sighting| (sighting.position_m - reference_m).norm());
        let bounds = steps(&|sighting| 3.0 * sighting.sigma_m);
        let heights_m = errors.iter().chain(&bounds).map(|[_, height_m]| *height_m);
        let y = Axis::logarithmic("m", heights_m.chain([SMALLEST_SHOWN_M, 10.0]));
        let mut chart = Chart::new(&beacon.id, Size::Small, self.times.axis(), y);

        let since_s = history.verified_since_s.unwrap_or(f64::INFINITY);
        let change = history.sightings.partition_point(|sighting| sighting.time_s < since_s);
        let (before, after) = bounds.split_at(2 * change);
        for (state, bounds) in [(BeaconState::Ambiguous, before), (BeaconState::Verified, after)] {
            if let [[first_x, _], .., [last_x, _]] = *bounds {
                chart.area(
                    ink(state),
                    bounds.iter().copied().chain([[last_x, 0.0], [first_x, 0.0]]),
                );
            }
        }
        chart.line(Ink::Estimate, errors);
        chart
    }
}

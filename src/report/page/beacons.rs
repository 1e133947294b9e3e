//! Each node in figures, and how each beacon converged.

use super::residuals::Residual;
use super::{Page, ink};
use crate::estimate::{Beacon, BeaconState};
use crate::math::median;
use crate::report::plot::{Axis, Chart, Document, Ink, Point, Size, rounded};
use crate::report::recorder::{History, Sighting};

/// Errors below this are drawn at it.
const SMALLEST_SHOWN_M: f64 = 0.01;

impl Page<'_> {
    pub(super) fn beacons(&self, document: &mut Document, residuals: &[Residual]) {
        let nodes = &self.record.estimate.beacons;
        document.heading("Beacons");
        let headings = [
            "id",
            "state",
            "x (m)",
            "y (m)",
            "z (m)",
            "σ (m)",
            "hypotheses",
            "verified after (s)",
            "error (m)",
            "aligned error (m)",
            "aligned error (σ)",
            "median residual (m)",
        ];
        let rows: Vec<Vec<String>> = nodes.iter().map(|node| self.row(node, residuals)).collect();
        document.table(&headings, 2, &rows);

        let histories =
            nodes.iter().filter_map(|it| Some((it, self.record.histories.get(&it.id)?)));
        let charts: Vec<Chart> =
            histories.map(|(it, history)| self.convergence(it, history)).collect();
        if !charts.is_empty() {
            document.heading("Convergence");
            document.legend(&[
                (Ink::Estimate, "distance from the truth, or with none, from the final place"),
                (Ink::Ambiguous, "within 3σ, while ambiguous"),
                (Ink::Verified, "within 3σ, once verified for good"),
            ]);
            document.paragraph("σ is the root of the covariance's trace.");
            document.charts(charts);
        }
    }

    fn row(&self, node: &Beacon, residuals: &[Residual]) -> Vec<String> {
        let record = self.record;
        let score = record.score.beacons.iter().find(|score| score.id == node.id);
        let own = residuals.iter().filter(|residual| residual.nodes.contains(&Some(&node.id)));
        let own_m: Vec<f64> = own.map(|residual| residual.residual_m).collect();
        let is_mapped = node.state != BeaconState::Anchor;
        vec![
            node.id.to_string(),
            node.state.name().to_owned(),
            format!("{:.2}", node.position_m.x),
            format!("{:.2}", node.position_m.y),
            if record.site.planar { String::new() } else { format!("{:.2}", node.position_m.z) },
            rounded(is_mapped.then(|| node.covariance_m2.trace().sqrt()), 3),
            rounded(is_mapped.then_some(node.hypotheses.len() as f64), 0),
            rounded(record.histories.get(&node.id).and_then(History::time_to_verified_s), 1),
            rounded(score.map(|score| score.error_m), 3),
            rounded(score.and_then(|score| score.aligned_error_m), 3),
            rounded(score.and_then(|score| score.aligned_sigmas), 1),
            rounded((!own_m.is_empty()).then(|| median(own_m)), 3),
        ]
    }

    fn convergence(&self, beacon: &Beacon, history: &History) -> Chart {
        let reference_m = self.true_beacon_m(&beacon.id).unwrap_or(beacon.position_m);
        let series = |height_m: &dyn Fn(&Sighting) -> f64| -> Vec<Point> {
            let point =
                |it: &Sighting| [it.time_s - self.start_s, height_m(it).max(SMALLEST_SHOWN_M)];
            history.sightings.iter().map(point).collect()
        };
        let errors = series(&|sighting| (sighting.position_m - reference_m).norm());
        let bounds = series(&|sighting| 3.0 * sighting.sigma_m);
        let heights_m = errors.iter().chain(&bounds).map(|[_, height_m]| *height_m);
        let y = Axis::logarithmic("m", heights_m.chain([SMALLEST_SHOWN_M, 10.0]));
        let mut chart = Chart::new(&beacon.id, Size::Small, self.time_axis(), y);

        let since_s = history.verified_since_s.unwrap_or(f64::INFINITY);
        let change = history.sightings.partition_point(|sighting| sighting.time_s < since_s);
        let phases = [
            (BeaconState::Ambiguous, &bounds[..bounds.len().min(change + 1)]),
            (BeaconState::Verified, &bounds[change..]),
        ];
        for (state, bounds) in phases.into_iter().filter(|(_, bounds)| bounds.len() > 1) {
            let floor = [bounds[bounds.len() - 1], bounds[0]].map(|[time_s, _]| [time_s, 0.0]);
            chart.area(ink(state), bounds.iter().copied().chain(floor));
        }
        chart.line(Ink::Estimate, errors);
        chart
    }
}

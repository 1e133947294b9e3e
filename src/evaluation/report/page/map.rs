//! The path and the map, from above and from the side.

use nalgebra::{Matrix2, Vector3};

use super::{Page, ink, worst};
use crate::evaluation::report::history::drawn_hypotheses_m;
use crate::evaluation::report::plot::{Axis, Chart, Document, Ink, Size};
use crate::evaluation::report::solution::Solution;
use crate::evaluation::report::track::Fix;
use crate::types::estimate::BeaconState::{Ambiguous, Anchor, Verified};
use crate::types::integrity::IntegrityState;

/// In the order of `path_kind`.
pub(super) const PATH_INKS: [(Ink, &str); 3] =
    [(Ink::Estimate, "path"), (Ink::Series(5), "while starting"), (Ink::Fault, "while lost")];
const AXIS_NAMES: [&str; 3] = ["x", "y", "z"];
/// More names than this hide the map, and so do more full-sized dots.
const MAX_LABELS: usize = 60;
const MAX_ELLIPSES: usize = 200;
/// Of one beacon, and of all together.
const MAX_HYPOTHESES: usize = 200;
const MAX_TOTAL_HYPOTHESES: usize = 5000;
/// A path of more corners than this is drawn thinly.
const MAX_BOLD_CORNERS: usize = 2000;

impl<'a> Page<'a> {
    pub(super) fn map(&self, document: &mut Document) {
        document.heading("Path and map");
        let entries = [
            (Ink::Anchor, "anchor"),
            (Ink::Verified, "verified beacon, with 3σ"),
            (Ink::Ambiguous, "ambiguous beacon, with its hypotheses"),
            (Ink::Truth, "truth"),
        ];
        let shown = entries.len() - usize::from(self.record.score.is_empty());
        document.legend(&[&PATH_INKS, &entries[..shown]].concat());
        let solutions = [("Live", Some(&self.live)), ("Smoothed", self.smoothed.as_ref())];
        let solutions = solutions.into_iter().filter_map(|(name, it)| Some((name, it?)));
        document.charts(solutions.flat_map(|(name, solution)| {
            let outline = self.outline(solution);
            let views = [("above", 1), ("the side", 2)].into_iter().take(self.directions());
            views.map(move |(side, upward)| {
                self.view(&format!("{name}, from {side}"), upward, solution, &outline)
            })
        }));
    }

    /// A longer flight gets more corners, up to a limit.
    pub(super) fn outline(&self, solution: &Solution<'a>) -> Vec<&'a Fix> {
        solution.track.outline((self.times.duration_s() as usize).clamp(1000, 8000))
    }

    /// x runs to the right, and the axis `upward` up.
    fn view(&self, title: &str, upward: usize, solution: &Solution, outline: &[&Fix]) -> Chart {
        let (map, nowhere_m) = (solution.map, Vector3::repeat(f64::NAN));
        let true_m = |fix: &&Fix| solution.true_position_m(fix.time_s).unwrap_or(nowhere_m);
        let true_path_m: Vec<Vector3<f64>> = outline.iter().map(true_m).collect();
        let undecided = map.iter().filter(|beacon| beacon.hypotheses.len() > 1).count();
        let most = (MAX_TOTAL_HYPOTHESES / undecided.max(1)).clamp(1, MAX_HYPOTHESES);
        let hypotheses_m: Vec<_> =
            map.iter().flat_map(|beacon| drawn_hypotheses_m(beacon, most)).collect();
        let [x, y] = [0, upward].map(|axis| {
            let all_m = (outline.iter().map(|fix| fix.position_m))
                .chain(map.iter().map(|beacon| beacon.position_m))
                .chain(hypotheses_m.iter().chain(&true_path_m).copied())
                .chain(solution.true_map_m());
            Axis::linear(&format!("{} (m)", AXIS_NAMES[axis]), all_m.map(|point_m| point_m[axis]))
        });
        let seen = |point_m: Vector3<f64>| [point_m.x, point_m[upward]];
        let mut chart = Chart::new(title, if upward == 1 { Size::Map } else { Size::Tall }, x, y);

        let line = if outline.len() > MAX_BOLD_CORNERS { Chart::hairline } else { Chart::line };
        line(&mut chart, Ink::Truth, true_path_m.into_iter().map(seen).collect::<Vec<_>>());
        let is_live = std::ptr::eq(solution, &self.live);
        for (kind, (ink, _)) in PATH_INKS.into_iter().enumerate() {
            // A step takes the state at its start, so each line runs one corner past its own.
            let is_own =
                |index: usize| kind == if is_live { path_kind(outline[index].state) } else { 0 };
            let corner = |index: usize| {
                let is_drawn = is_own(index) || is_own(index.saturating_sub(1));
                seen(if is_drawn { outline[index].position_m } else { nowhere_m })
            };
            line(&mut chart, ink, (0..outline.len()).map(corner).collect());
        }

        // An ambiguous beacon's ellipse covers all its hypotheses, and would hide the map.
        let verified: Vec<_> = map.iter().filter(|beacon| beacon.state == Verified).collect();
        for beacon in worst(&verified, MAX_ELLIPSES, |beacon| beacon.covariance_m2.trace()) {
            let covariance_m2 =
                Matrix2::from_fn(|i, j| beacon.covariance_m2[(i * upward, j * upward)]);
            chart.ellipse(ink(beacon.state), seen(beacon.position_m), covariance_m2, 3.0);
        }
        chart.scatter(Ink::Ambiguous, hypotheses_m.into_iter().map(seen));
        let is_crowded = map.len() > MAX_LABELS;
        let crosses = if is_crowded { Chart::specks } else { Chart::crosses };
        crosses(&mut chart, Ink::Truth, solution.true_map_m().map(seen));
        for state in [Verified, Anchor, Ambiguous] {
            let places = map.iter().filter(|it| it.state == state).map(|it| seen(it.position_m));
            let dots = if is_crowded { Chart::scatter } else { Chart::dots };
            dots(&mut chart, ink(state), places);
        }
        for beacon in map.iter().filter(|_| !is_crowded) {
            chart.label(seen(beacon.position_m), &beacon.id);
        }
        if let [first, .., last] = outline {
            chart.ends([first, last].map(|fix| seen(fix.position_m)));
        }
        chart
    }
}

fn path_kind(state: IntegrityState) -> usize {
    match state {
        IntegrityState::Tracking | IntegrityState::Degraded => 0,
        IntegrityState::Starting => 1,
        IntegrityState::Lost => 2,
    }
}

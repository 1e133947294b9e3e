//! The pose along time: its state, its bounds against its error, its height and its yaw.

use super::times::Times;
use super::{Page, state_ink};
use crate::evaluation::report::integrity::STATES;
use crate::evaluation::report::plot::{Axis, Chart, Document, Ink, Point, Size, Strips};
use crate::evaluation::report::solution::{Solution, errors_m, is_beyond};
use crate::evaluation::report::track::{Condition, Fix};
use crate::math::rotation::yaw_of;
use crate::types::integrity::IntegrityState::{Degraded, Lost, Starting, Tracking};

/// Errors and bounds beyond these are drawn at them.
const SHOWN_M: [f64; 2] = [0.01, 100.0];

impl Page<'_> {
    pub(super) fn states(&self, document: &mut Document) {
        document.legend(&[
            (state_ink(Starting), "starting"),
            (state_ink(Tracking), "tracking: the inputs agree"),
            (state_ink(Degraded), "degraded: usable without one input"),
            (state_ink(Lost), "lost"),
        ]);
        document.strips(&self.state_strips(self.times));
    }

    fn state_strips(&self, times: Times) -> Strips {
        let track = self.live.track;
        let spans = |condition| track.spans_s(condition).map(move |span_s| times.span(span_s));
        let mut strips = Strips::new(times.axis());
        strips.row("state", |strip| {
            STATES
                .into_iter()
                .for_each(|it| strip.paint(state_ink(it), spans(Condition::State(it))));
        });
        for &condition in track.spells.keys() {
            if let Condition::Suspected(suspect) = condition {
                let name = format!("{} suspected", suspect.name());
                strips.row(&name, |strip| strip.paint(Ink::Ambiguous, spans(condition)));
            }
        }
        if self.first_beyond_s().is_some() {
            let beyond = self.live.checked().filter(|(_, is_beyond)| *is_beyond);
            let spans = beyond.map(|(fix, _)| [times.x(fix.time_s); 2]);
            strips.row("beyond bounds", |strip| strip.paint(Ink::Fault, spans));
        }
        if !self.all_links.dropouts_s.is_empty() {
            let spans = self.all_links.dropouts_s.iter().map(|span_s| times.span(*span_s));
            strips.row("no ranges", |strip| strip.paint(Ink::Ambiguous, spans));
        }
        strips
    }

    pub(super) fn first_beyond_s(&self) -> Option<f64> {
        self.live.checked().find(|(_, is_beyond)| *is_beyond).map(|(fix, _)| fix.time_s)
    }

    pub(super) fn timeline(&self, document: &mut Document) {
        document.heading("Along time");
        document.paragraph(
            "The shading is the state, wherever the pose was not tracking. Where many poses share a \
             pixel, the plots keep the largest error, and the highest and the lowest height.",
        );
        self.time_charts(document, self.times);
        let close_up = self.trouble_s().and_then(|it| Some((it, self.times.close_up(it)?)));
        if let Some((trouble_s, times)) = close_up {
            document.heading(&format!("Close-up of the trouble at {}", times.name(trouble_s)));
            document.strips(&self.state_strips(times));
            self.time_charts(document, times);
        }
    }

    /// When the gravest kind of trouble first came.
    fn trouble_s(&self) -> Option<f64> {
        let first_s = |state| Some(self.live.track.spells.get(&Condition::State(state))?.first_s);
        let beyond_s = self.first_beyond_s().filter(|_| self.breaks_its_bounds());
        first_s(Lost).or(beyond_s).or_else(|| first_s(Degraded))
    }

    fn time_charts(&self, document: &mut Document, times: Times) {
        let (has_truth, is_smoothed) = (self.live.has_true_path(), self.smoothed.is_some());
        let legend = |document: &mut Document, entries: &[(bool, Ink, &str)]| {
            let shown = entries.iter().filter(|it| it.0).map(|&(_, ink, name)| (ink, name));
            document.legend(&shown.collect::<Vec<_>>());
        };
        legend(
            document,
            &[
                (true, Ink::Plain, "bound: the error should stay under it"),
                (true, Ink::Verified, "σ: the usual error, as estimated"),
                (has_truth, Ink::Estimate, "true error"),
                (has_truth && is_smoothed, Ink::Smoothed, "true error after smoothing"),
                (has_truth, Ink::Fault, "beyond the bound, though usable"),
            ],
        );
        document.charts((0..self.directions()).map(|axis| self.error_chart(axis, times)));
        legend(
            document,
            &[
                (true, Ink::Estimate, "live"),
                (is_smoothed, Ink::Smoothed, "smoothed"),
                (has_truth, Ink::Truth, "truth"),
            ],
        );
        let height = (self.directions() > 1).then(|| self.height_chart(times));
        document.charts(height.into_iter().chain([self.yaw_chart(times)]));
    }

    /// Shaded in the state's ink wherever the pose was not tracking.
    fn time_chart(&self, title: &str, size: Size, times: Times, y: Axis) -> Chart {
        let mut chart = Chart::new(title, size, times.axis(), y);
        for state in [Starting, Degraded, Lost] {
            let spans_s = self.live.track.spans_s(Condition::State(state));
            chart.bands(state_ink(state), spans_s.map(|span_s| times.span(span_s)));
        }
        chart
    }

    fn error_chart(&self, axis: usize, times: Times) -> Chart {
        let shown_m = |length_m: f64| length_m.clamp(SHOWN_M[0], SHOWN_M[1]);
        let errors = |solution: &Solution| -> Vec<Point> {
            let shown = solution.pairs().filter(|(fix, _)| times.shows(fix.time_s));
            let point = |(fix, true_m): (&Fix, Option<_>)| {
                let error_m = true_m.map_or(f64::NAN, |true_m| errors_m(fix, true_m)[axis]);
                [times.x(fix.time_s), shown_m(error_m)]
            };
            shown.map(point).collect()
        };
        let lines = [
            (Ink::Verified, series(&self.live, times, |fix| shown_m(fix.sigmas_m[axis]))),
            (Ink::Smoothed, self.smoothed.as_ref().map(errors).unwrap_or_default()),
            (Ink::Estimate, errors(&self.live)),
            (Ink::Plain, series(&self.live, times, |fix| shown_m(fix.bounds_m[axis]))),
        ];
        let heights_m = lines.iter().flat_map(|(_, line)| line).map(|[_, height_m]| *height_m);
        let y = Axis::logarithmic("m", heights_m);
        let title = ["Horizontal uncertainty", "Vertical uncertainty"][axis];
        let mut chart = self.time_chart(title, Size::Half, times, y);
        for (ink, line) in lines {
            chart.line(ink, chart.peaks(line));
        }
        let beyond = self.live.pairs().filter_map(|(fix, true_m)| {
            let error_m = errors_m(fix, true_m?)[axis];
            let counts = fix.state.is_usable() && times.shows(fix.time_s);
            (counts && is_beyond(error_m, fix.bounds_m[axis]))
                .then(|| [times.x(fix.time_s), shown_m(error_m)])
        });
        chart.scatter(Ink::Fault, chart.peaks(beyond));
        chart
    }

    fn height_chart(&self, times: Times) -> Chart {
        let true_m = |fix: &Fix| self.live.true_position_m(fix.time_s).map_or(f64::NAN, |it| it.z);
        let lines = self.lines(times, series(&self.live, times, true_m), |fix| fix.position_m.z);
        let heights_m = lines.iter().flat_map(|(_, line)| line).map(|[_, height_m]| *height_m);
        let mut chart =
            self.time_chart("Height", Size::Half, times, Axis::linear("z (m)", heights_m));
        lines.into_iter().for_each(|(ink, line)| chart.series(ink, line));
        chart
    }

    /// In dots, since a line would cross the chart at every wrap.
    fn yaw_chart(&self, times: Times) -> Chart {
        const MAX_DOTS: usize = 700;
        let truth = self.live.true_yaws_rad().filter(|[time_s, _]| times.shows(*time_s));
        let truth = truth.map(|[time_s, yaw_rad]| [times.x(time_s), yaw_rad.to_degrees()]);
        let lines = self.lines(times, truth.collect(), |fix| yaw_of(&fix.orientation).to_degrees());
        let y = Axis::linear("degrees", [-180.0, 180.0]);
        let mut chart = self.time_chart("Yaw", Size::Half, times, y);
        for (ink, line) in lines {
            let stride = line.len().div_ceil(MAX_DOTS).max(1);
            chart.scatter(ink, line.into_iter().step_by(stride));
        }
        chart
    }

    /// The truth, the smoothed and the live value, in the order in which they are drawn.
    fn lines(
        &self,
        times: Times,
        truth: Vec<Point>,
        value: fn(&Fix) -> f64,
    ) -> [(Ink, Vec<Point>); 3] {
        let smoothed = self.smoothed.as_ref().map(|smoothed| series(smoothed, times, value));
        [
            (Ink::Truth, truth),
            (Ink::Smoothed, smoothed.unwrap_or_default()),
            (Ink::Estimate, series(&self.live, times, value)),
        ]
    }
}

fn series(solution: &Solution, times: Times, value: impl Fn(&Fix) -> f64) -> Vec<Point> {
    let shown = solution.track.fixes.iter().filter(|fix| times.shows(fix.time_s));
    shown.map(|fix| [times.x(fix.time_s), value(fix)]).collect()
}

//! Ranges less what the live path, the final map and the final calibration predict.

use nalgebra::Vector3;

use super::Page;
use super::words::metres;

use crate::evaluation::report::Record;
use crate::evaluation::report::plot::{Axis, Chart, Document, Ink, Point, Size};
use crate::evaluation::report::radios::{Sample, is_tag};
use crate::evaluation::report::solution::Solution;
use crate::math::median;
use crate::types::measurement::{NodeId, Range, RangeDifference};

/// The sigma of a Gaussian over its median absolute deviation.
const SIGMA_PER_MAD: f64 = 1.4826;
const SIGMAS_SHOWN: f64 = 6.0;
/// Fewer residuals than this give no spread.
const LEAST_RESIDUALS: usize = 5;
const BINS: usize = 41;
pub(super) const LABEL: &str = "residual (m)";

pub(super) struct Residual {
    pub time_s: f64,
    pub distance_m: f64,
    pub residual_m: f64,
    pub is_wrong: bool,
    has_usable_pose: bool,
}

impl Residual {
    /// `None` where the place of either end is unknown.
    pub(super) fn of(sample: &Sample, record: &Record, live: &Solution) -> Option<Self> {
        Some(Self { is_wrong: sample.is_wrong, ..Self::of_range(&sample.range, record, live)? })
    }

    /// Signed so that it is positive where the signal of `node`, one of its two, came late.
    pub(super) fn of_difference(
        difference: &RangeDifference,
        node: &NodeId,
        record: &Record,
        live: &Solution,
    ) -> Option<Self> {
        let RangeDifference { time_s, ref from, ref a, ref b, difference_m, .. } = *difference;
        let [first, second] = [(a, 0.0), (b, difference_m)].map(|(to, range_m)| {
            let range =
                Range { time_s, from: from.clone(), to: to.clone(), range_m, variance_m2: 0.0 };
            Self::of_range(&range, record, live)
        });
        let (own, other) = if node == b { (second?, first?) } else { (first?, second?) };
        Some(Self { residual_m: own.residual_m - other.residual_m, ..own })
    }

    fn of_range(range: &Range, record: &Record, live: &Solution) -> Option<Self> {
        Self::with_node_at(None, range, record, live)
    }

    /// As if the node of a range from the vehicle stood at `node_m`, where that is given.
    pub(super) fn with_node_at(
        node_m: Option<Vector3<f64>>,
        range: &Range,
        record: &Record,
        live: &Solution,
    ) -> Option<Self> {
        let (site, calibration) = (&record.config.site, &record.estimate.calibration);
        let latency_s = calibration.range_latency_s.map_or(0.0, |latency| latency.value);
        let fix = live.track.at(range.time_s - latency_s)?;
        let end_m = |id: &str| {
            if !is_tag(site, id) {
                let corrected_m =
                    calibration.anchors_m.get(id).map(|it| it.map(|axis| axis.value).into());
                return node_m.or(corrected_m).or(live.beacon(id).map(|node| node.position_m));
            }
            let learned_m = calibration.tags_m.get(id).map(|it| it.map(|axis| axis.value).into());
            let lever_arm_m = learned_m.or(site.tags_m.get(id).copied()).unwrap_or_default();
            Some(fix.position_m + fix.orientation * lever_arm_m)
        };
        let distance_m = site.flatten(end_m(&range.to)? - end_m(&range.from)?).norm();

        let own_offsets =
            [&range.from, &range.to].map(|id| calibration.node_offsets_m.get(id).copied());
        let offsets = own_offsets.into_iter().chain([calibration.range_offset_m]).flatten();
        let predicted_m = calibration.range_scale.map_or(1.0, |scale| scale.value) * distance_m
            + offsets.map(|offset| offset.value).sum::<f64>();
        let residual_m = range.range_m - predicted_m;
        residual_m.is_finite().then_some(Self {
            time_s: range.time_s,
            distance_m,
            residual_m,
            is_wrong: false,
            has_usable_pose: fix.state.is_usable(),
        })
    }
}

/// A middle and a sigma that outliers do not move.
#[derive(Clone, Copy)]
pub(super) struct Spread {
    pub median_m: f64,
    pub sigma_m: f64,
}

impl Spread {
    /// Of those at usable poses, if there are any.
    pub(super) fn of(residuals: &[Residual]) -> Option<Self> {
        let has_usable = residuals.iter().any(|it| it.has_usable_pose);
        let values_m = || {
            residuals.iter().filter(|it| it.has_usable_pose == has_usable).map(|it| it.residual_m)
        };
        let median_m = median(values_m().collect());
        let sigma_m = SIGMA_PER_MAD * median(values_m().map(|it| (it - median_m).abs()).collect());
        (values_m().count() >= LEAST_RESIDUALS).then_some(Self { median_m, sigma_m })
    }

    /// How far an axis must reach on either side of zero.
    pub(super) fn reach_m(spread: Option<Self>) -> f64 {
        spread.map_or(1.0, |it| (it.median_m.abs() + SIGMAS_SHOWN * it.sigma_m).max(0.01))
    }
}

pub(super) fn axis(reach_m: f64) -> Axis {
    Axis::linear(LABEL, [-reach_m, reach_m])
}

/// Those beyond the reach are drawn at it.
pub(super) fn scatter(
    chart: &mut Chart,
    residuals: &[Residual],
    reach_m: f64,
    along: impl Fn(&Residual) -> f64,
) {
    let point = |it: &Residual| -> Point { [along(it), it.residual_m.clamp(-reach_m, reach_m)] };
    for (ink, is_wrong) in [(Ink::Estimate, false), (Ink::Fault, true)] {
        chart.scatter(ink, residuals.iter().filter(|it| it.is_wrong == is_wrong).map(point));
    }
}

impl Page<'_> {
    pub(super) fn residuals(&self, document: &mut Document) {
        let residuals = &self.all_links.residuals;
        let Some(spread @ Spread { median_m, sigma_m }) = self.all_links.spread else {
            return document.paragraph("Too few ranges join two radios whose places are known.");
        };
        let reach_m = Spread::reach_m(Some(spread));
        document.paragraph(&format!(
            "A residual is a measured range less the distance that the path and the map predict. \
             Over all radios their median is {} and their spread {}. The plots show a sample of \
             the ranges, and residuals that are off the scale lie at its edge.",
            metres(median_m),
            metres(sigma_m),
        ));
        let against = |title, x: Axis, along: &dyn Fn(&Residual) -> f64| {
            let mut chart = Chart::new(title, Size::Third, x, axis(reach_m));
            scatter(&mut chart, residuals, reach_m, along);
            chart
        };
        let distances = Axis::linear("distance (m)", residuals.iter().map(|it| it.distance_m));
        document.charts([
            against("All residuals", self.times.axis(), &|it| self.times.x(it.time_s)),
            against("Against distance", distances, &|it| it.distance_m),
            histogram(residuals.iter().map(|it| it.residual_m), reach_m, axis(reach_m)),
        ]);
    }
}

fn histogram(values_m: impl Iterator<Item = f64>, reach_m: f64, x: Axis) -> Chart {
    let width_m = 2.0 * reach_m / BINS as f64;
    let mut counts = [0.0; BINS];
    values_m.for_each(|value_m| {
        counts[(((value_m + reach_m) / width_m) as usize).min(BINS - 1)] += 1.0
    });
    let steps = counts.iter().enumerate().flat_map(|(bin, &count)| {
        [bin, bin + 1].map(|edge| [edge as f64 * width_m - reach_m, count])
    });
    let outline = || [[-reach_m, 0.0]].into_iter().chain(steps.clone()).chain([[reach_m, 0.0]]);
    let y = Axis::linear("ranges", counts.into_iter().chain([0.0]));
    let mut chart = Chart::new("Distribution", Size::Third, x, y);
    chart.area(Ink::Estimate, outline());
    chart.line(Ink::Estimate, outline());
    chart
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::evaluation::report::Recorder;
    use crate::sim::{Event, Scenario, Simulator};
    use crate::types::estimate::{Beacon, BeaconState, Estimate, Pose, Uncertain};
    use crate::types::integrity::{Integrity, IntegrityState};
    use crate::types::measurement::Measurement;

    #[test]
    fn the_true_path_map_and_calibration_leave_no_residual() {
        let exact = "range={sigma: 0, outliers: 0, scale: 1.1, offset: 0.3}";
        let scenario =
            Scenario::load("field", &[exact, "tags.t=[0.5, 0, 0]", "duration=30"]).unwrap();
        let (config, truth) = (scenario.config().unwrap(), scenario.truth(0));
        let mut recorder = Recorder::new(&config, &truth);
        let mut simulator = Simulator::new(&scenario, 0);
        for event in simulator.by_ref() {
            let Event::Reading(reading) = event else { continue };
            if let Measurement::Range(range) = &reading.measurement {
                recorder.range_fate(range, None);
            }
            if let Measurement::Odometry(_) = reading.measurement {
                let crate::sim::TruePose { time_s, position_m, velocity_m_s, orientation } =
                    reading.truth;
                recorder.pose(&Pose {
                    time_s,
                    position_m,
                    velocity_m_s,
                    orientation,
                    integrity: Integrity::of(IntegrityState::Tracking, &nalgebra::zero()),
                    ..Pose::default()
                });
            }
        }
        let mut estimate = Estimate::default();
        for node in simulator.nodes() {
            let place = Beacon::at(
                node.id.clone(),
                BeaconState::Verified,
                node.position_m,
                nalgebra::zero(),
            );
            estimate.beacons.push(place);
        }
        estimate.beacons.sort_by_key(|beacon| beacon.id.clone());
        estimate.calibration.range_scale = Some(Uncertain { value: 1.1, sigma: 0.0 });
        estimate.calibration.range_offset_m = Some(Uncertain { value: 0.3, sigma: 0.0 });
        let record = recorder.finish(estimate);
        let live = Solution::live(&record, &Default::default());
        let samples = (record.radios.by_id.values().chain([&record.radios.between_nodes]))
            .flat_map(|radio| &radio.samples);
        let residuals: Vec<_> = samples.filter_map(|it| Residual::of(it, &record, &live)).collect();
        let worst_m = residuals.iter().map(|it| it.residual_m.abs()).fold(0.0, f64::max);
        assert!(residuals.len() > 2000 && worst_m < 0.03, "{}, {worst_m}", residuals.len());
    }
}

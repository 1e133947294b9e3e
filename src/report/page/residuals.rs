//! Ranges less what the recorded poses, the final map and the final calibration predict.

use nalgebra::Vector3;

use super::Page;
use crate::config::DEFAULT_TAG;
use crate::math::median;
use crate::measurement::NodeId;
use crate::report::Record;
use crate::report::plot::{Axis, Chart, Document, Ink, Size};
use crate::report::recorder::SampledRange;

/// The sigma of a Gaussian over its median absolute deviation.
const SIGMA_PER_MAD: f64 = 1.4826;
const SIGMAS_SHOWN: f64 = 6.0;
const BINS: usize = 41;

pub(super) struct Residual<'a> {
    /// `None` for a tag.
    pub nodes: [Option<&'a NodeId>; 2],
    pub time_s: f64,
    pub distance_m: f64,
    pub residual_m: f64,
}

/// Ranges with an end that is neither a tag nor in the map are left out.
pub(super) fn of<'a>(record: &'a Record) -> Vec<Residual<'a>> {
    record.ranges.iter().filter_map(|sampled| residual(record, sampled)).collect()
}

fn residual<'a>(record: &Record, sampled: &'a SampledRange) -> Option<Residual<'a>> {
    let (range, map, tags_m) = (&sampled.range, &record.estimate.beacons, &record.site.tags_m);
    let end = |id: &'a NodeId| -> Option<(Option<&'a NodeId>, Vector3<f64>)> {
        if tags_m.contains_key(id) || (tags_m.is_empty() && **id == *DEFAULT_TAG) {
            return Some((None, sampled.tag_m));
        }
        Some((Some(id), map[map.binary_search_by(|node| node.id.cmp(id)).ok()?].position_m))
    };
    let ((from, from_m), (to, to_m)) = (end(&range.from)?, end(&range.to)?);
    let distance_m = record.site.flatten(to_m - from_m).norm();

    let calibration = &record.estimate.calibration;
    let own_offsets =
        [&range.from, &range.to].map(|id| calibration.node_offsets_m.get(id).copied());
    let offsets = own_offsets.into_iter().chain([calibration.range_offset_m]).flatten();
    let predicted_m = calibration.range_scale.map_or(1.0, |scale| scale.value) * distance_m
        + offsets.map(|offset| offset.value).sum::<f64>();
    let residual_m = range.range_m - predicted_m;
    (from != to && residual_m.is_finite()).then_some(Residual {
        nodes: [from, to],
        time_s: range.time_s,
        distance_m,
        residual_m,
    })
}

impl Page<'_> {
    pub(super) fn residuals(&self, document: &mut Document, residuals: &[Residual]) {
        document.heading("Range residuals");
        if residuals.is_empty() {
            return document.paragraph("No range joins two radios whose places are known.");
        }
        let values_m = || residuals.iter().map(|residual| residual.residual_m);
        let median_m = median(values_m().collect());
        let sigma_m = SIGMA_PER_MAD * median(values_m().map(|it| (it - median_m).abs()).collect());
        let reach_m = (median_m.abs() + SIGMAS_SHOWN * sigma_m).max(0.01);
        let beyond = values_m().filter(|value_m| value_m.abs() > reach_m).count();
        document.paragraph(&format!(
            "A sample of {} ranges, rejected ones too, less what the path, the final map and the \
             calibration predict. Median {median_m:.3} m, robust σ {sigma_m:.3} m. The {:.1}% \
             beyond ±{reach_m:.2} m are drawn at the edge, in orange.",
            residuals.len(),
            100.0 * beyond as f64 / residuals.len() as f64,
        ));

        let residual_axis = || Axis::linear("residual (m)", [-reach_m, reach_m]);
        let against = |title, x: Axis, along: &dyn Fn(&Residual) -> f64| {
            let mut chart = Chart::new(title, Size::Third, x, residual_axis());
            for (ink, is_beyond) in [(Ink::Estimate, false), (Ink::Ambiguous, true)] {
                let chosen =
                    residuals.iter().filter(|it| (it.residual_m.abs() > reach_m) == is_beyond);
                chart.scatter(
                    ink,
                    chosen.map(|it| [along(it), it.residual_m.clamp(-reach_m, reach_m)]),
                );
            }
            chart
        };
        let distances = Axis::linear("distance (m)", residuals.iter().map(|it| it.distance_m));
        document.charts([
            against("Over time", self.time_axis(), &|it| it.time_s - self.start_s),
            against("Against distance", distances, &|it| it.distance_m),
            histogram(values_m(), reach_m, residual_axis()),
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
    use crate::estimate::{Beacon, BeaconState, Estimate, Pose, Uncertain};
    use crate::measurement::Measurement;
    use crate::report::Recorder;
    use crate::sim::{Event, Scenario, Simulator};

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
            recorder.measurement(&reading.measurement);
            if let Measurement::Odometry(_) = reading.measurement {
                let crate::sim::TruePose { time_s, position_m, velocity_m_s, orientation } =
                    reading.truth;
                recorder.pose(&Pose {
                    time_s,
                    position_m,
                    velocity_m_s,
                    orientation,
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
        let residuals = of(&record);
        assert!(residuals.len() > 2000 && residuals.iter().all(|it| it.residual_m.abs() < 0.03));
    }
}

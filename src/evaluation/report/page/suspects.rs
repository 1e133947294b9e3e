//! Each input that was blamed, beside what the estimate says that it should have read.

use nalgebra::{UnitQuaternion, Vector3};

use super::links::Link;
use super::residuals::{self, Residual};
use super::times::Times;
use super::words::{self, natural};
use super::{Page, worst};
use crate::evaluation::report::plot::{Axis, Chart, Document, Ink, Point, Size};
use crate::evaluation::report::track::{Condition, Fix};
use crate::types::integrity::{IntegrityState, Suspect};
use crate::types::measurement::{GRAVITY_M_S2, Imu, Odometry, Range};

const MAX_RADIOS: usize = 9;
const MAX_DOTS: usize = 800;
const LINE_POINTS: usize = 600;
/// A rate is a change over this long, and so over this many steps between samples.
const RATE_SPAN_S: f64 = 1.0;
const RATE_STEPS: usize = 4;
/// This share of the values at either end may lie off an axis, so that wild ones do not flatten the rest.
const OFF_AXIS_SHARE: f64 = 0.01;
const MISPLACED_M: f64 = 0.2;
const READING: Ink = Ink::Fault;
const SUSPECTS: [Suspect; 7] = [
    Suspect::Odometry,
    Suspect::Imu,
    Suspect::Altimeter,
    Suspect::Gnss,
    Suspect::Survey,
    Suspect::Ranges,
    Suspect::Link,
];
const AXES: [&str; 3] = ["x", "y", "z"];

/// What the charts of one input share.
struct Comparison<'a> {
    page: &'a Page<'a>,
    suspect: Suspect,
    times: Times,
    has_started: bool,
}

impl Page<'_> {
    pub(super) fn suspects(&self, document: &mut Document) {
        let blamed = self.blamed();
        if blamed.is_empty() {
            return;
        }
        document.heading("Suspected inputs");
        document.paragraph(
            "The estimate follows an input until it suspects it, and from then on rests on the \
             others. Look for where the dots leave the line.",
        );
        document.legend(&[
            (READING, "what the input read"),
            (Ink::Estimate, "what it should have read, by the estimate"),
            (Ink::Ambiguous, "while it was suspected"),
        ]);
        let has_started = self.integrity.usable_share() > 0.0;
        for suspect in blamed {
            let first_s =
                self.live.track.spells.get(&Condition::Suspected(suspect)).map(|it| it.first_s);
            let times = first_s.and_then(|it| self.times.close_up(it)).unwrap_or(self.times);
            let (explanation, charts) =
                Comparison { page: self, suspect, times, has_started }.charts();
            document.subheading(&format!("Suspected: {}", words::suspect(suspect)));
            document.paragraph(explanation);
            document.charts(charts);
        }
    }

    /// A pose names only one suspect, and a warning may blame what no pose does.
    fn blamed(&self) -> Vec<Suspect> {
        let is_blamed = |suspect: &Suspect| {
            self.live.track.spells.contains_key(&Condition::Suspected(*suspect))
                || self.named_suspects().any(|name| name.split(' ').next() == Some(suspect.name()))
                || match suspect {
                    Suspect::Link => self.links.iter().any(Link::is_often_wrong),
                    Suspect::Survey => self.misplaced_anchors().next().is_some(),
                    _ => false,
                }
        };
        // The links would only be plotted twice.
        let is_covered = |it: &Suspect| *it == Suspect::Link && is_blamed(&Suspect::Ranges);
        SUSPECTS.into_iter().filter(|it| is_blamed(it) && !is_covered(it)).collect()
    }

    fn named_suspects(&self) -> impl Iterator<Item = &String> {
        self.record.suspects_s.keys().chain(&self.status.suspects)
    }

    /// Those that the estimate has moved by more than three of its sigmas, and than a tape errs by.
    fn misplaced_anchors(&self) -> impl Iterator<Item = &str> {
        let moved = self.record.estimate.calibration.anchors_m.iter().filter(|(id, found)| {
            let surveyed_m = self.record.config.site.anchors_m.get(*id).into_iter().flatten();
            surveyed_m
                .zip(*found)
                .any(|(given_m, it)| (it.value - given_m).abs() > MISPLACED_M.max(3.0 * it.sigma))
        });
        moved.map(|(id, _)| &**id)
    }
}

impl Comparison<'_> {
    fn charts(&self) -> (&'static str, Vec<Chart>) {
        match self.suspect {
            Suspect::Odometry => (
                "Rates are compared, since the odometry has a frame of its own. Only an IMU can \
                 check its turns.",
                self.odometry(),
            ),
            Suspect::Imu => self.imu(),
            Suspect::Altimeter => ("Its constant bias is taken out.", vec![self.altimeter()]),
            Suspect::Gnss => (
                "These are distances from the map's origin. There is no line unless the map has \
                 a place on the Earth.",
                self.gnss(),
            ),
            Suspect::Survey => (
                "The line is the range that the coordinates which you gave would predict.",
                self.radios(),
            ),
            Suspect::Ranges | Suspect::Link => (
                "The line is what the path and the map predict. A radio that is not in the map \
                 has none.",
                self.radios(),
            ),
        }
    }

    /// `readings` are stamps and values, and `expected` gives the value at a stamp.
    fn chart(
        &self,
        title: &str,
        unit: &str,
        readings: Vec<Point>,
        expected: &dyn Fn(f64) -> Option<f64>,
    ) -> Chart {
        let (times, [from_s, until_s]) = (self.times, self.times.shown_s);
        let shown = readings.into_iter().filter(|[time_s, _]| times.shows(*time_s));
        let dots = Vec::from_iter(shown.map(|[time_s, value]| [times.x(time_s), value]));
        let line = Vec::from_iter((0..=LINE_POINTS).map(|step| {
            let time_s = from_s + (until_s - from_s) * step as f64 / LINE_POINTS as f64;
            [times.x(time_s), expected(time_s).unwrap_or(f64::NAN)]
        }));
        let y = Axis::linear(unit, [&dots, &line].into_iter().flat_map(|it| usual_extent(it)));
        let size = if self.suspect == Suspect::Altimeter { Size::Half } else { Size::Third };
        let mut chart = Chart::new(title, size, times.axis(), y);
        let spans_s = self.page.live.track.spans_s(Condition::Suspected(self.suspect));
        chart.bands(Ink::Ambiguous, spans_s.map(|span_s| times.span(span_s)));
        let stride = dots.len().div_ceil(MAX_DOTS).max(1);
        chart.scatter(READING, dots.into_iter().step_by(stride));
        chart.line(Ink::Estimate, line);
        chart
    }

    /// A pose from before the first usable one is a guess, and is taken only for want of a better.
    fn at(&self, time_s: f64) -> Option<Fix> {
        let pose = self.page.live.track.at(time_s)?;
        (pose.state != IntegrityState::Starting || !self.has_started).then_some(pose)
    }

    fn rates_at(&self, time_s: f64) -> Option<Rates> {
        let [before, after] = [-0.5, 0.5].map(|share| self.at(time_s + share * RATE_SPAN_S));
        let [before, after] =
            [before?, after?].map(|it| (it.time_s, it.position_m, it.orientation));
        Some(Rates::between(before, after))
    }

    fn odometry(&self) -> Vec<Chart> {
        let pose = |it: &Odometry| {
            (it.time_s, it.position_m, UnitQuaternion::from_quaternion(it.orientation))
        };
        let spans = self.page.record.samples.odometry.items().windows(RATE_STEPS + 1);
        let read =
            Vec::from_iter(spans.map(|it| Rates::between(pose(&it[0]), pose(&it[RATE_STEPS]))));
        let chart = |title, unit, rate: fn(&Rates) -> f64, is_known: &dyn Fn(f64) -> bool| {
            let readings = read.iter().map(|it| [it.time_s, rate(it)]).collect();
            let expected =
                |time_s| self.rates_at(time_s).filter(|_| is_known(time_s)).as_ref().map(rate);
            self.chart(title, unit, readings, &expected)
        };
        // Without the odometry, only an IMU follows the yaw.
        let has_imu = !self.page.record.samples.imu.items().is_empty();
        let knows_yaw = |time_s: f64| {
            let ends = [-0.5, 0.5].map(|share| self.at(time_s + share * RATE_SPAN_S));
            has_imu || !ends.iter().flatten().any(|it| it.had(Condition::Suspected(self.suspect)))
        };
        let speed =
            chart("Odometry: horizontal speed", "m/s", |it| it.velocity_m_s.xy().norm(), &|_| true);
        let climb = || chart("Odometry: rate of climb", "m/s", |it| it.velocity_m_s.z, &|_| true);
        let turn = chart("Odometry: rate of turn", "rad/s", |it| it.turn_rad_s.z, &knows_yaw);
        [Some(speed), (self.page.directions() > 1).then(climb), Some(turn)]
            .into_iter()
            .flatten()
            .collect()
    }

    fn imu(&self) -> (&'static str, Vec<Chart>) {
        let (samples, mounting) = (&self.page.record.samples, self.page.record.config.imu.rotation);
        // The mean of the angular velocity, and of the specific force, along the body's axes.
        let means = samples.imu.items().windows(RATE_STEPS).map(|span| {
            let mean = |part: fn(&Imu) -> Vector3<f64>| {
                mounting * span.iter().map(part).sum::<Vector3<f64>>() / RATE_STEPS as f64
            };
            let time_s = span[0].time_s.midpoint(span[RATE_STEPS - 1].time_s);
            (time_s, [mean(|it| it.angular_velocity_rad_s), mean(|it| it.acceleration_m_s2)])
        });
        let means = Vec::from_iter(means);
        let expected = |time_s: f64| {
            let [before, after] =
                [-0.5, 0.5].map(|share| self.rates_at(time_s + share * RATE_SPAN_S));
            let force_m_s2 = (after?.velocity_m_s - before?.velocity_m_s) / RATE_SPAN_S
                + Vector3::z() * GRAVITY_M_S2;
            Some([
                self.rates_at(time_s)?.turn_rad_s,
                self.at(time_s)?.orientation.inverse() * force_m_s2,
            ])
        };
        let chart = |title: &str, unit, part: &dyn Fn([Vector3<f64>; 2]) -> f64| {
            let readings = means.iter().map(|(time_s, it)| [*time_s, part(*it)]).collect();
            self.chart(title, unit, readings, &|time_s| expected(time_s).map(part))
        };
        let gyro =
            |axis: usize| chart(&format!("Gyro: about {}", AXES[axis]), "rad/s", &|it| it[0][axis]);
        if samples.odometry.items().is_empty() {
            let size = chart("Accelerometer: size of its reading", "m/s²", &|it| it[1].norm());
            let turns = means.iter().map(|(time_s, it)| [*time_s, it[0].z]).collect();
            return (
                "These are means over a second. With no odometry, nothing else measures the \
                 attitude, so only the size of the acceleration can be checked.",
                vec![size, self.chart("Gyro: about z", "rad/s", turns, &|_| None)],
            );
        }
        let force = |axis: usize| {
            chart(&format!("Accelerometer: along {}", AXES[axis]), "m/s²", &|it| it[1][axis])
        };
        (
            "These are means over a second, along the body's axes.",
            (0..3).map(gyro).chain((0..3).map(force)).collect(),
        )
    }

    fn altimeter(&self) -> Chart {
        let altitudes = self.page.record.samples.altitudes.items();
        let height_m = |time_s| Some(self.at(time_s)?.position_m.z);
        let biases_m = altitudes.iter().filter_map(|it| Some(it.altitude_m - height_m(it.time_s)?));
        let bias_m = crate::math::median(biases_m.filter(|it| it.is_finite()).collect());
        let readings = altitudes.iter().map(|it| [it.time_s, it.altitude_m - bias_m]).collect();
        self.chart("Altimeter: height", "z (m)", readings, &height_m)
    }

    fn gnss(&self) -> Vec<Chart> {
        let record = self.page.record;
        let fixes = record.samples.fixes.items().iter().filter(|it| it.position.is_valid());
        let georeference = record.estimate.georeference;
        let origin = georeference.map(|it| it.geodetic(Vector3::zeros()));
        let Some(origin) = origin.or(fixes.clone().next().map(|it| it.position)) else {
            return Vec::new();
        };
        let expected_m = |time_s| {
            let pose = self.at(time_s)?;
            let antenna_m = pose.position_m + pose.orientation * record.config.geodetic.antenna_m;
            Some(origin.way_to_m(&georeference?.geodetic(antenna_m)))
        };
        let chart = |(axis, way): (usize, &str)| {
            let readings = fixes.clone().map(|it| [it.time_s, origin.way_to_m(&it.position)[axis]]);
            self.chart(&format!("GNSS: {way}"), "m", readings.collect(), &|it| {
                Some(expected_m(it)?[axis])
            })
        };
        ["east", "north", "up"].into_iter().enumerate().map(chart).collect()
    }

    fn radios(&self) -> Vec<Chart> {
        let Page { record, links, .. } = self.page;
        let link = |id: &str| links.iter().find(|it| it.name == id);
        let mut ids = Vec::from_iter(
            links.iter().map(|it| it.name).chain(record.samples.differences.keys().map(|it| &**it)),
        );
        ids.sort_by_cached_key(|id| natural(id));
        ids.dedup();
        let is_named = |id: &str| {
            link(id).is_some_and(Link::is_often_wrong)
                || self.page.named_suspects().any(|it| it.strip_prefix("link ") == Some(id))
        };
        match self.suspect {
            Suspect::Survey => ids.retain(|id| record.config.site.anchors_m.contains_key(*id)),
            Suspect::Link if ids.iter().any(|id| is_named(id)) => ids.retain(|id| is_named(id)),
            _ => {}
        }
        let concern = |id: &&str| {
            let is_misplaced = self.page.misplaced_anchors().any(|it| it == *id);
            f64::from(is_misplaced || is_named(id)) + link(id).map_or(0.0, Link::concern)
        };
        let charts = worst(&ids, MAX_RADIOS, concern).into_iter();
        charts
            .map(|id| link(id).map_or_else(|| self.differences(id), |it| self.ranges(it)))
            .collect()
    }

    fn ranges(&self, link: &Link) -> Chart {
        let Page { record, live, .. } = self.page;
        let ranges = || link.radio.samples.iter().map(|it| &it.range);
        let surveyed_m = record.config.site.anchors_m.get(link.name);
        let node_m = surveyed_m.copied().filter(|_| self.suspect == Suspect::Survey);
        let expected_m = |time_s| {
            let of_zero = Range { time_s, range_m: 0.0, ..ranges().next()?.clone() };
            self.at(time_s)?;
            Some(-Residual::with_node_at(node_m, &of_zero, record, live)?.residual_m)
        };
        let readings = ranges().map(|it| [it.time_s, it.range_m]).collect();
        self.chart(&format!("Link to {}", link.name), "range (m)", readings, &expected_m)
    }

    /// Its partner changes from one difference to the next, so only their residuals form a curve.
    fn differences(&self, id: &str) -> Chart {
        let Page { record, live, .. } = self.page;
        let readings =
            record.samples.differences.get_key_value(id).into_iter().flat_map(|(id, all)| {
                all.items()
                    .iter()
                    .filter_map(move |it| Residual::of_difference(it, id, record, live))
            });
        let readings = readings.map(|it| [it.time_s, it.residual_m]).collect();
        self.chart(&format!("Differences with {id}"), residuals::LABEL, readings, &|_| Some(0.0))
    }
}

/// Between two poses.
struct Rates {
    time_s: f64,
    velocity_m_s: Vector3<f64>,
    /// About the body's axes.
    turn_rad_s: Vector3<f64>,
}

type StampedPose = (f64, Vector3<f64>, UnitQuaternion<f64>);

impl Rates {
    fn between((from_s, from_m, from): StampedPose, (to_s, to_m, to): StampedPose) -> Self {
        Self {
            time_s: from_s.midpoint(to_s),
            velocity_m_s: (to_m - from_m) / (to_s - from_s),
            turn_rad_s: (from.inverse() * to).scaled_axis() / (to_s - from_s),
        }
    }
}

fn usual_extent(points: &[Point]) -> Vec<f64> {
    let mut values = Vec::from_iter(points.iter().map(|it| it[1]).filter(|it| it.is_finite()));
    values.sort_by(f64::total_cmp);
    // One jump spoils every rate that spans it.
    let wild =
        ((values.len() as f64 * OFF_AXIS_SHARE) as usize).max(RATE_STEPS + 1).min(values.len() / 4);
    values.truncate(values.len() - wild);
    values.split_off(wild)
}

//! One run of an estimator: takes measurements in time order and prepares them for it.

use nalgebra::Matrix3;

use super::lineage::Lineage;

use super::references::Difference;
use super::repeats::{Freshness, Repeats};
use super::stages::Stages;
use super::stamps::Stamps;

use super::status::{Cause, Tally, event, rejection};
use super::survey_size::SurveySize;

use crate::types::earth::Georeference;
use crate::types::estimate::{Beacon, BeaconState, Estimate, Pose};
use crate::types::estimator::{
    Coordinate, Estimator, Node, Outcome, Radio, Ranging, Refusal, Source,
};
use crate::types::integrity::{IntegrityState, Suspect};
use crate::types::measurement::{
    Altitude, Fix, Imu, Measurement, Odometry, Range, RangeDifference,
};
use crate::types::memory::SavedMap;

use crate::types::notice::Notice;

/// Turns a range's lateness into uncertainty.
const TYPICAL_SPEED_M_S: f64 = 2.0;
/// Odometry that begins within this time of the other inputs marks the start.
const ODOMETRY_GRACE_S: f64 = 5.0;
/// How much time is taken to have passed while a clock stepped.
const STEP_GAP_S: f64 = 0.01;
const TAG_PATIENCE_RANGES: u64 = 50;

pub(super) struct Tracker {
    stages: Stages,
    pub lineage: Lineage,
    estimator: Option<Box<dyn Estimator>>,
    stamps: Stamps,
    now_s: f64,
    /// The start's time, until the first odometry.
    awaiting_odometry_since_s: Option<f64>,
    last_altitude_s: Option<f64>,
    repeats: Repeats,
    survey_size: SurveySize,
    /// `None` once a range has named a tag.
    ranges_without_tag: Option<u64>,
    /// `None` without a loaded map, and once a range has named one of its nodes.
    ranges_outside_map: Option<u64>,
}

/// For the checks that follow one link's values, whatever they measure.
fn as_link(RangeDifference { time_s, a, b, difference_m, .. }: &RangeDifference) -> Range {
    Range {
        time_s: *time_s,
        from: a.clone(),
        to: b.clone(),
        range_m: *difference_m,
        variance_m2: 0.0,
    }
}

fn counted(outcome: Outcome) -> Result<(), Cause> {
    outcome.map_err(|refusal| match refusal {
        Refusal::Outlier => rejection::OUTLIER,
        Refusal::Unusable => rejection::UNUSABLE,
        Refusal::Suspected => rejection::SUSPECTED,
        Refusal::BeforeStart => rejection::BEFORE_START,
    })
}

impl Tracker {
    pub(super) fn new(stages: Stages) -> Self {
        Self {
            lineage: Lineage::new(stages.loaded.clone(), &stages.setup.config.site),
            ranges_outside_map: (!stages.setup.map.is_empty()).then_some(0),
            stages,
            estimator: None,
            stamps: Stamps::default(),
            now_s: f64::NEG_INFINITY,
            awaiting_odometry_since_s: None,
            last_altitude_s: None,
            repeats: Repeats::default(),
            survey_size: SurveySize::default(),
            ranges_without_tag: Some(0),
        }
    }

    /// From the first message.
    pub(super) fn now_s(&self) -> f64 {
        self.now_s
    }

    /// The measurement, with its time counted from the first.
    pub(super) fn rebase(&mut self, measurement: Measurement) -> Measurement {
        let time_s = self.stamps.since_origin_s(measurement.time_s());
        measurement.restamped(time_s)
    }

    /// Whether these messages, from a clock that has stepped, go on where the flight was.
    pub(super) fn is_continued_by(&self, messages: &[Measurement]) -> bool {
        let ranges = messages.iter().filter_map(|message| match message {
            Measurement::Range(range) => Some(range.clone()),
            Measurement::Difference(difference) => Some(as_link(difference)),
            _ => None,
        });
        self.repeats
            .are_continued_by(self.now_s, ranges.map(|it| (it.time_s - messages[0].time_s(), it)))
    }

    /// Takes this stamp for the moment after the latest.
    pub(super) fn step_clock(&mut self, stamp_s: f64) {
        self.stamps.step(stamp_s, self.now_s + STEP_GAP_S);
    }

    /// The pose with the stamp that its measurement came with.
    pub(super) fn restore(&self, pose: Pose) -> Pose {
        Pose { time_s: self.stamps.original_s(pose.time_s), ..pose }
    }

    pub(super) fn apply(
        &mut self,
        measurement: &Measurement,
        events: &mut Tally,
    ) -> Result<(), Cause> {
        if measurement.time_s() < self.now_s {
            events.add(event::OUT_OF_ORDER);
        }
        self.now_s = self.now_s.max(measurement.time_s());
        if self.estimator.is_none() {
            self.start_as_given();
            self.awaiting_odometry_since_s = Some(self.now_s);
        }
        let outcome = match measurement {
            Measurement::Odometry(odometry) => self.odometry(odometry, events),
            Measurement::Range(range) => self.range(range, events),
            Measurement::Altitude(altitude) => self.altitude(altitude),
            Measurement::Imu(reading) => self.imu(reading),
            Measurement::Difference(difference) => self.difference(difference),
            Measurement::Fix(fix) => self.fix(fix),
            Measurement::Pressure(_) => Err(rejection::UNUSABLE),
        };
        // A stamp of zero may be a log's first, but not twice.
        let is_unstamped =
            outcome == Err(rejection::STAMP_REPEATED) && self.stamps.is_zero(measurement.time_s());
        if is_unstamped { Err(rejection::STAMP_ZERO) } else { outcome }
    }

    fn start_as_given(&mut self) {
        let Stages { builder, setup, start, .. } = &self.stages;
        self.estimator = builder(&setup.borrow(start.start(self.now_s))).ok();
    }

    fn odometry(&mut self, odometry: &Odometry, events: &mut Tally) -> Result<(), Cause> {
        let step = self.stages.odometer.step(odometry, events)?;
        // Coasting blind until now would only have blurred the frame that the start defines.
        let waited_s = self.awaiting_odometry_since_s.take().map(|since_s| self.now_s - since_s);
        if waited_s.is_some_and(|waited_s| waited_s < ODOMETRY_GRACE_S)
            && self.stages.start.start_defines_frame()
        {
            self.start_as_given();
        }
        let estimator = self.estimator.as_mut().ok_or(rejection::BEFORE_START)?;
        estimator.odometry(&step);
        if estimator.leaves_odometry_out() { Err(rejection::SUSPECTED) } else { Ok(()) }
    }

    fn imu(&mut self, reading: &Imu) -> Result<(), Cause> {
        let reading = self.stages.inertial.prepare(reading)?;
        counted(self.estimator.as_mut().ok_or(rejection::BEFORE_START)?.imu(&reading))
    }

    fn altitude(&mut self, altitude: &Altitude) -> Result<(), Cause> {
        if self.last_altitude_s.replace(altitude.time_s) == Some(altitude.time_s) {
            return Err(rejection::STAMP_REPEATED);
        }
        // A stale height would fight the newer ones, and the next is never far off.
        let is_stale = (self.now_s - altitude.time_s) * TYPICAL_SPEED_M_S
            > 2.0 * self.stages.setup.config.altimeter.sigma_m.value;
        if is_stale || self.stages.setup.config.site.is_grounded() {
            return Err(rejection::UNUSABLE);
        }
        let estimator = self.estimator.as_mut().ok_or(rejection::BEFORE_START)?;
        counted(estimator.altitude(&Altitude { time_s: self.now_s, ..*altitude }))
    }

    fn range(&mut self, range: &Range, events: &mut Tally) -> Result<(), Cause> {
        let Stages { setup, nodes, prefilter, .. } = &mut self.stages;
        let is_new = || [&range.from, &range.to].iter().any(|id| nodes.known(id).is_none());
        match self.repeats.judge(range) {
            Freshness::Stale => return Err(rejection::RANGE_REPEATED),
            Freshness::Doubtful if is_new() => return Err(rejection::UNCONFIRMED_ID),
            _ => {}
        }
        let (first, second) =
            (nodes.resolve(&range.from, range.time_s), nodes.resolve(&range.to, range.time_s));
        let (first, second) = (first?, second?);
        let ends = (first.min(second), first.max(second));
        self.ranges_without_tag = self
            .ranges_without_tag
            .filter(|_| matches!(ends.0, Radio::Node(_)))
            .map(|count| count + 1);
        let (from, Source::Node(to)) = (nodes.source(ends.0), nodes.source(ends.1)) else {
            return Err(rejection::SAME_ENDS);
        };
        self.ranges_outside_map = self
            .ranges_outside_map
            .filter(|_| to.index >= setup.nodes.len())
            .map(|count| count + 1);
        if matches!(from, Source::Node(Node { anchor_m: Some(_), .. })) && to.anchor_m.is_some() {
            return Err(rejection::BETWEEN_ANCHORS);
        }
        let range_m = prefilter.filter(ends, (range, self.stamps.is_zero(range.time_s)), events)?;
        let moved_m = if matches!(ends.0, Radio::Tag(_)) {
            self.survey_size.hear(to, self.now_s, range_m);
            TYPICAL_SPEED_M_S * (self.now_s - range.time_s)
        } else {
            0.0
        };
        let settings = &setup.config.range;
        let (variance_m2, late_m2) = (settings.variance_m2(range.variance_m2), moved_m.powi(2));
        let is_stated = range.variance_m2 > 0.0 || settings.sigma_m.is_stated;
        let ranging = Ranging {
            time_s: self.now_s,
            from,
            to,
            reference: None,
            range_m,
            variance_m2: variance_m2 + late_m2,
            stated_m2: if is_stated { variance_m2 } else { 0.0 },
            late_m2,
        };
        counted(self.estimator.as_mut().ok_or(rejection::BEFORE_START)?.range(&ranging))
    }

    fn difference(&mut self, difference: &RangeDifference) -> Result<(), Cause> {
        let Stages { setup, nodes, references, .. } = &mut self.stages;
        let RangeDifference { time_s, ref from, ref a, ref b, difference_m, variance_m2 } =
            *difference;
        let Some(Radio::Tag(tag)) = nodes.known(from) else { return Err(rejection::NOT_FROM_TAG) };
        if self.repeats.judge(&as_link(difference)) == Freshness::Stale {
            return Err(rejection::RANGE_REPEATED);
        }
        let [first, second] = [a, b].map(|id| nodes.resolve(id, time_s));
        let [Radio::Node(first), Radio::Node(second)] = [first?, second?] else {
            return Err(rejection::NOT_FROM_TAG);
        };

        let own = Difference { nodes: [first, second], value_m: difference_m, time_s };
        let referred = references.refer(tag, own);
        // Either order of a pair is the same link.
        let Difference { nodes: [reference, to], value_m, time_s } =
            if referred.nodes.is_sorted() { referred } else { referred.reversed() };
        let late_m2 = (TYPICAL_SPEED_M_S * (self.now_s - time_s)).powi(2);
        let ranging = Ranging {
            time_s: self.now_s,
            from: nodes.source(Radio::Tag(tag)),
            to: &nodes.all()[to],
            reference: Some(&nodes.all()[reference]),
            range_m: value_m,
            variance_m2: setup.config.range.variance_m2(variance_m2) + late_m2,
            stated_m2: variance_m2,
            late_m2,
        };
        counted(self.estimator.as_mut().ok_or(rejection::BEFORE_START)?.range(&ranging))
    }

    fn fix(&mut self, fix: &Fix) -> Result<(), Cause> {
        let coordinates = self.stages.datum.coordinates(fix)?;
        let estimator = self.estimator.as_mut().ok_or(rejection::BEFORE_START)?;
        let outcomes =
            coordinates.map(|it| estimator.coordinate(&Coordinate { time_s: self.now_s, ..it }));
        outcomes.into_iter().try_for_each(counted)
    }

    /// Without `frame.geodetic` for a frame that no node fixes, which is only a claim.
    fn sure_georeference(&self) -> Option<Georeference> {
        let found = self.estimator().and_then(Estimator::enu_frame).zip(self.stages.datum.place);
        let given = self.stages.georeference.filter(|_| self.stages.setup.enu_frame.is_some());
        // A stated place has nothing to learn, and must keep its digits.
        let stated = given.filter(|it| it.covariance.trace() == 0.0);
        stated.or(found.map(|(frame, datum)| frame.on_earth(&datum))).or(given)
    }

    pub(super) fn georeference(&self) -> Option<Georeference> {
        self.sure_georeference().or(self.stages.georeference)
    }

    pub(super) fn estimator(&self) -> Option<&dyn Estimator> {
        self.estimator.as_deref()
    }

    pub(super) fn estimator_mut(&mut self) -> Option<&mut (dyn Estimator + 'static)> {
        self.estimator.as_deref_mut()
    }

    pub(super) fn pose(&self) -> Option<Pose> {
        let pose = self.estimator()?.pose()?;
        let mut integrity = self.estimator()?.integrity(&pose);
        let of_ranges = self.repeats.is_all_frozen(self.now_s).then_some(Suspect::Ranges);
        if let Some(frozen) = of_ranges.or(self.stages.inertial.is_frozen().then_some(Suspect::Imu))
        {
            integrity.suspect = Some(frozen);
            if integrity.state == IntegrityState::Tracking {
                integrity.state = IntegrityState::Degraded;
            }
        } else if self.repeats.is_any_frozen(self.now_s) {
            integrity.suspect.get_or_insert(Suspect::Link);
        }
        Some(Pose { map_from_odom: self.stages.odometer.map_from_odom(&pose), integrity, ..pose })
    }

    pub(super) fn estimate(&self) -> Estimate {
        let loaded = || {
            self.stages
                .setup
                .map
                .iter()
                .chain(&self.stages.setup.hints)
                .map(|(_, beacon)| beacon.clone())
                .collect()
        };
        let mut beacons = self.estimator().map_or_else(loaded, Estimator::beacons);
        let anchor = |node: &Node| {
            Some(Beacon::at(node.id.clone(), BeaconState::Anchor, node.anchor_m?, Matrix3::zeros()))
        };
        beacons.extend(self.stages.nodes.all().iter().filter_map(anchor));
        beacons.sort_by(|a, b| a.id.cmp(&b.id));
        // An anchor that has moved is a beacon now.
        beacons.dedup_by(|later, first| later.id == first.id);
        Estimate {
            pose: self.pose().map(|pose| self.restore(pose)),
            beacons,
            calibration: self.estimator().map(Estimator::calibration).unwrap_or_default(),
            georeference: self.georeference(),
        }
    }

    pub(super) fn saved_map(&self) -> SavedMap {
        let memory =
            self.estimator().map_or_else(|| self.stages.setup.memory.clone(), Estimator::memory);
        self.lineage.saved_map(
            Estimate { georeference: self.sure_georeference(), ..self.estimate() },
            memory,
            self.estimator().and_then(Estimator::is_handed),
        )
    }

    pub(super) fn notices(&self) -> Vec<Notice> {
        // Whatever else the estimator has to say then follows from that.
        if let Some(notice) = self.survey_size.notice() {
            return vec![notice];
        }
        let waits = self.stages.start.start(0.0).position_m.is_none();
        let is_tag = |id: &_| matches!(self.stages.nodes.known(id), Some(Radio::Tag(_)));
        let mut notices = self.repeats.notices(self.now_s, is_tag);
        notices.extend(
            self.estimator().map_or_else(
                || Vec::from_iter(waits.then_some(Notice::NoPose)),
                Estimator::notices,
            ),
        );
        notices.extend(self.stages.inertial.notice().filter(|it| !notices.contains(it)));
        notices
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let own = [
            (
                self.ranges_without_tag > Some(TAG_PATIENCE_RANGES),
                "no range has the vehicle's radio at either end: name its id under `tags`",
            ),
            (
                self.stages.is_map_unusable,
                "the loaded map has no anchor and no verified beacon, so this flight has a frame of its own",
            ),
            (
                self.stages.is_map_flat,
                "the loaded map has two dimensions and this flight three, so it is not used: map afresh, or set `dimensions` to 2",
            ),
            (
                self.ranges_outside_map > Some(TAG_PATIENCE_RANGES),
                "no node of the loaded map has been heard, so it may be of another site: leave `map.load` out to map afresh",
            ),
            (
                self.stages.georeference.is_some() && self.stages.setup.enu_frame.is_none(),
                "no anchor fixes the map frame, so `frame.geodetic` holds only if its origin is there and its x axis points east. GNSS fixes overrule it",
            ),
            (
                self.lineage.is_repeat(),
                "the loaded map already holds this flight, so the saved map keeps its beacons as they were",
            ),
        ];
        let own = own.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.to_owned());
        own.chain(self.stages.start.warnings())
    }
}

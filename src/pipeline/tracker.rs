//! One run of an estimator: takes measurements in time order and prepares them for it.

use nalgebra::Matrix3;

use super::climb::ClimbCheck;
use super::nodes::{Nodes, Radio};
use super::odometer::Odometer;
use super::prefilter::Prefilter;
use super::start::StartFinder;
use super::status::{Cause, Tally, event, rejection};
use crate::config::{Config, ConfigError, MAX_NODES};
use crate::estimate::{Beacon, BeaconState, Estimate, Pose};
use crate::measurement::{Altitude, Measurement, Odometry, Range};
use crate::methods::{
    Builder, Estimator, KnownDistance, Node, Outcome, Ranging, Refusal, Setup, Source, Start,
};

/// Turns a range's lateness into uncertainty.
const TYPICAL_SPEED_M_S: f64 = 2.0;
/// Odometry that begins within this time of the other inputs marks the start.
const ODOMETRY_GRACE_S: f64 = 5.0;
const TAG_PATIENCE_RANGES: u64 = 50;

/// What is needed to make the estimator once the start is known.
#[derive(Clone)]
struct Recipe {
    builder: Builder,
    config: Config,
    map: Vec<(Node, Beacon)>,
    known_distances: Vec<KnownDistance>,
}

impl Recipe {
    fn build(&self, start: Start) -> Result<Box<dyn Estimator>, ConfigError> {
        (self.builder)(&Setup {
            config: &self.config,
            start,
            map: &self.map,
            known_distances: &self.known_distances,
        })
    }
}

/// The stages before the estimator. A fresh copy starts a fresh run.
#[derive(Clone)]
pub(super) struct Stages {
    recipe: Recipe,
    nodes: Nodes,
    prefilter: Prefilter,
    odometer: Odometer,
    start_finder: StartFinder,
    /// A map was given, but nothing in it can fix the frame.
    is_map_unusable: bool,
}

impl Stages {
    pub(super) fn new(
        config: &Config,
        map: &[Beacon],
        builder: Builder,
    ) -> Result<Self, ConfigError> {
        config.check()?;
        let mut nodes = Nodes::new(config);
        let mut recipe = Recipe {
            builder,
            config: config.clone(),
            map: Vec::new(),
            known_distances: Vec::new(),
        };
        for beacon in map.iter().filter(|beacon| beacon.state != BeaconState::Ambiguous) {
            let position_m = config.site.flatten(beacon.position_m);
            let radio =
                nodes.add(&beacon.id, (beacon.state == BeaconState::Anchor).then_some(position_m));
            if let Source::Node(node @ Node { anchor_m: None, .. }) = nodes.source(radio) {
                recipe.map.push((node.clone(), Beacon { position_m, ..beacon.clone() }));
            }
        }
        for ((first, second), &distance_m) in &config.site.known_distances_m {
            let radios = [nodes.add(first, None), nodes.add(second, None)];
            let [Source::Node(first), Source::Node(second)] =
                radios.map(|radio| nodes.source(radio))
            else {
                return Err(ConfigError::bad_value(
                    &format!("known_distances.{first}.{second}"),
                    "names a tag, which moves",
                ));
            };
            let variance_m2 = config.range.known_distance_sigma_m.powi(2);
            recipe.known_distances.push(KnownDistance {
                ends: [first.clone(), second.clone()],
                distance_m,
                variance_m2,
            });
        }
        if nodes.all().len() > MAX_NODES {
            return Err(ConfigError::Malformed(format!(
                "the anchors and the map hold more than the limit of {MAX_NODES} nodes"
            )));
        }
        // A method refuses its settings now, and not in mid-flight.
        recipe.build(Start::default())?;
        let anchors = nodes.all().iter().filter_map(|node| Some((node.index, node.anchor_m?)));
        let known_m = anchors
            .chain(recipe.map.iter().map(|(node, beacon)| (node.index, beacon.position_m)))
            .collect();
        let start_finder = StartFinder::new(&config.site, known_m);
        Ok(Self {
            is_map_unusable: !map.is_empty() && start_finder.start_defines_frame(),
            recipe,
            nodes,
            prefilter: Prefilter::new(config),
            odometer: Odometer::new(config),
            start_finder,
        })
    }
}

pub(super) struct Tracker {
    stages: Stages,
    estimator: Option<Box<dyn Estimator>>,
    now_s: f64,
    /// The start's time, until the first odometry.
    awaiting_odometry_since_s: Option<f64>,
    last_altitude_s: Option<f64>,
    climbs: ClimbCheck,
    /// `None` once a range has named a tag.
    ranges_without_tag: Option<u64>,
}

fn counted(outcome: Outcome) -> Result<(), Cause> {
    outcome.map_err(|refusal| match refusal {
        Refusal::Outlier => rejection::OUTLIER,
        Refusal::Unusable => rejection::UNUSABLE,
    })
}

impl Tracker {
    pub(super) fn new(stages: Stages) -> Self {
        Self {
            stages,
            estimator: None,
            now_s: f64::NEG_INFINITY,
            awaiting_odometry_since_s: None,
            last_altitude_s: None,
            climbs: ClimbCheck::default(),
            ranges_without_tag: Some(0),
        }
    }

    pub(super) fn now_s(&self) -> f64 {
        self.now_s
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
        match measurement {
            Measurement::Odometry(odometry) => self.odometry(odometry, events),
            Measurement::Range(range) => self.range(range, events),
            Measurement::Altitude(altitude) => self.altitude(altitude),
            Measurement::Pressure(_) => Err(rejection::UNUSABLE),
        }
    }

    fn start_as_given(&mut self) {
        self.estimator = self
            .stages
            .start_finder
            .given(self.now_s)
            .and_then(|start| self.stages.recipe.build(start).ok());
    }

    fn odometry(&mut self, odometry: &Odometry, events: &mut Tally) -> Result<(), Cause> {
        let step = self.stages.odometer.step(odometry, events)?;
        self.climbs.odometry(step.displacement_m.z);
        // Coasting blind until now would only have blurred the frame that the start defines.
        let waited_s = self.awaiting_odometry_since_s.take().map(|since_s| self.now_s - since_s);
        if waited_s.is_some_and(|waited_s| waited_s < ODOMETRY_GRACE_S)
            && self.stages.start_finder.start_defines_frame()
        {
            self.start_as_given();
        }
        self.estimator.as_mut().ok_or(rejection::BEFORE_START)?.odometry(&step);
        Ok(())
    }

    fn altitude(&mut self, altitude: &Altitude) -> Result<(), Cause> {
        if self.last_altitude_s.replace(altitude.time_s) == Some(altitude.time_s) {
            return Err(rejection::repeated(altitude.time_s));
        }
        self.climbs.altitude(altitude.time_s, altitude.altitude_m);
        // A stale height would fight the newer ones, and the next is never far off.
        let is_stale = (self.now_s - altitude.time_s) * TYPICAL_SPEED_M_S
            > 2.0 * self.stages.recipe.config.altimeter.sigma_m;
        if is_stale || self.stages.recipe.config.site.planar {
            return Err(rejection::UNUSABLE);
        }
        let estimator = self.estimator.as_mut().ok_or(rejection::BEFORE_START)?;
        counted(estimator.altitude(&Altitude { time_s: self.now_s, ..*altitude }))
    }

    fn range(&mut self, range: &Range, events: &mut Tally) -> Result<(), Cause> {
        let Stages { recipe, nodes, prefilter, start_finder, .. } = &mut self.stages;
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
        if matches!(from, Source::Node(Node { anchor_m: Some(_), .. })) && to.anchor_m.is_some() {
            return Err(rejection::BETWEEN_ANCHORS);
        }
        let range_m = prefilter.filter(ends, range, events)?;
        let moved_m = if matches!(ends.0, Radio::Tag(_)) {
            TYPICAL_SPEED_M_S * (self.now_s - range.time_s)
        } else {
            0.0
        };
        let ranging = Ranging {
            time_s: self.now_s,
            from,
            to,
            range_m,
            variance_m2: range.variance_m2 + moved_m.powi(2),
        };
        match &mut self.estimator {
            Some(estimator) => counted(estimator.range(&ranging)),
            None => {
                self.estimator =
                    start_finder.observe(&ranging).and_then(|start| recipe.build(start).ok());
                Err(rejection::BEFORE_START)
            }
        }
    }

    pub(super) fn estimator(&self) -> Option<&dyn Estimator> {
        self.estimator.as_deref()
    }

    pub(super) fn estimator_mut(&mut self) -> Option<&mut (dyn Estimator + 'static)> {
        self.estimator.as_deref_mut()
    }

    pub(super) fn pose(&self) -> Option<Pose> {
        let pose = self.estimator()?.pose();
        Some(Pose { map_from_odom: self.stages.odometer.map_from_odom(&pose), ..pose })
    }

    pub(super) fn estimate(&self) -> Estimate {
        let loaded = || self.stages.recipe.map.iter().map(|(_, beacon)| beacon.clone()).collect();
        let mut beacons = self.estimator().map_or_else(loaded, Estimator::beacons);
        let anchor = |node: &Node| {
            Some(Beacon::at(node.id.clone(), BeaconState::Anchor, node.anchor_m?, Matrix3::zeros()))
        };
        beacons.extend(self.stages.nodes.all().iter().filter_map(anchor));
        beacons.sort_by(|a, b| a.id.cmp(&b.id));
        Estimate {
            pose: self.pose(),
            beacons,
            calibration: self.estimator().map(Estimator::calibration).unwrap_or_default(),
        }
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let own = [
            (
                self.ranges_without_tag > Some(TAG_PATIENCE_RANGES),
                "no range has the vehicle's radio at either end: name its id under `tags`",
            ),
            (
                self.climbs.disagrees(),
                "the altitude does not follow the odometry's climbs: check its topic, and that z is up in both (ENU, not NED)",
            ),
            (
                self.stages.is_map_unusable,
                "the loaded map has no anchor and no verified beacon, so this flight has a frame of its own",
            ),
        ];
        let own = own.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.to_owned());
        own.chain(self.stages.start_finder.warnings(self.estimator.is_some()))
    }
}

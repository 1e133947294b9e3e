//! What the settings and a loaded map make of the stages before an estimator.

use std::sync::Arc;

use super::datum::Datum;
use super::inertial::Inertial;
use super::nodes::Nodes;
use super::odometer::Odometer;
use super::prefilter::Prefilter;
use super::references::References;
use super::start::StartSettings;
use super::status::Input;
use crate::estimation::methods::Builder;
use crate::types::config::{Config, ConfigError, MAX_NODES};
use crate::types::earth::Georeference;
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::estimator::{KnownDistance, Node, OwnedSetup, Source, Start};
use crate::types::memory::SavedMap;

/// A fresh copy starts a fresh run.
#[derive(Clone)]
pub(super) struct Stages {
    pub builder: Builder,
    pub setup: OwnedSetup,
    pub nodes: Nodes,
    pub prefilter: Prefilter,
    pub odometer: Odometer,
    pub inertial: Inertial,
    pub references: References,
    pub datum: Datum,
    /// From the settings, or else from the loaded map.
    pub georeference: Option<Georeference>,
    /// The inputs that the method has no use for.
    pub unused: Vec<Input>,
    pub start: StartSettings,
    /// A map was given, but nothing in it can fix the frame.
    pub is_map_unusable: bool,
    /// A map of two dimensions was given for a flight in three.
    pub is_map_flat: bool,
    /// Empty if it is not used.
    pub loaded: Arc<SavedMap>,
}

impl Stages {
    pub(super) fn new(
        config: &Config,
        map: &SavedMap,
        builder: Builder,
    ) -> Result<Self, ConfigError> {
        config.check()?;
        let mut nodes = Nodes::new(config);
        let mut setup = OwnedSetup { config: config.clone(), ..OwnedSetup::default() };
        // Beacons that were typed in with no covariance at all may just stand on the floor.
        let is_estimated = map.beacons.iter().any(|it| it.covariance_m2.m11 > 0.0);
        let is_map_flat = !config.site.planar && is_estimated && map.is_planar() == Some(true);
        let none = SavedMap::default();
        let map = if is_map_flat { &none } else { map };
        setup.memory = map.memory.clone();
        let has_frame = !config.site.anchors_m.is_empty()
            || map.beacons.iter().any(|it| it.state != BeaconState::Ambiguous);
        for beacon in map.beacons.iter().filter(|_| has_frame) {
            let position_m = config.site.flatten(beacon.position_m);
            let radio =
                nodes.add(&beacon.id, (beacon.state == BeaconState::Anchor).then_some(position_m));
            if let Source::Node(node @ Node { anchor_m: None, .. }) = nodes.source(radio) {
                let list = if beacon.state == BeaconState::Ambiguous {
                    &mut setup.hints
                } else {
                    &mut setup.map
                };
                list.push((node.clone(), Beacon { position_m, ..beacon.clone() }));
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
            setup.known_distances.push(KnownDistance {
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
        (setup.tags_m, setup.nodes) = (nodes.lever_arms_m().to_vec(), nodes.all().to_vec());
        let known_m =
            setup.borrow(Start::default()).known_m().map(|(_, place_m)| place_m).collect();
        let references = References::new(setup.borrow(Start::default()).known_m().map(|it| it.0));
        let start = StartSettings { site: config.site.clone(), known_m };
        let of_map = map.georeference.filter(|_| has_frame);
        let georeference = config.geodetic.origin().map(Georeference::facing_east).or(of_map);
        // Where the start defines the frame, the fixes know better than the settings how that lies.
        setup.enu_frame = georeference
            .filter(|_| !start.start_defines_frame())
            .map(|it| it.seen_from(&it.origin));
        // A method refuses its settings now, and not in mid-flight.
        let trial = builder(&setup.borrow(start.start(0.0)))?;
        let is_used = |input| {
            if input == Input::Imu { trial.uses_imu() } else { trial.uses_differences_and_fixes() }
        };
        Ok(Self {
            loaded: Arc::new(if has_frame { map.clone() } else { SavedMap::default() }),
            is_map_unusable: !map.beacons.is_empty() && start.start_defines_frame(),
            is_map_flat,
            builder,
            setup,
            nodes,
            prefilter: Prefilter::new(config),
            odometer: Odometer::new(config),
            inertial: Inertial::new(&config.imu),
            references,
            datum: Datum::new(georeference.map(|it| it.origin), config),
            georeference,
            unused: [Input::Imu, Input::Differences, Input::Fixes]
                .into_iter()
                .filter(|it| !is_used(*it))
                .collect(),
            start,
        })
    }
}

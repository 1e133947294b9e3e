//! A scenario: where the nodes are, how the vehicle flies, and what its sensors get wrong.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;
use nalgebra::Vector3;

use super::crew::Crew;
use super::documents::{assignment_settings, built_in_or_file, walk_settings};
use super::gnss::GnssModel;
use super::mishap::{Mishap, mishaps};
use super::sensor_settings::{AltimeterModel, Faults, ImuModel, OdometryModel, RadioModel};
use super::settings::{Fields, FlightPlan, Layout, positive_up_to};
use super::tdoa::TdoaModel;
use crate::types::config::{
    Config, ConfigError, Field, MAX_ID_BYTES, MAX_NODES, Value, is_valid_id,
};
use crate::types::measurement::NodeId;

const BUILT_IN: [(&str, &str); 9] = [
    ("field", include_str!("../../config/scenarios/field.yaml")),
    ("testbed", include_str!("../../config/scenarios/testbed.yaml")),
    ("no_anchors", include_str!("../../config/scenarios/no_anchors.yaml")),
    ("real_kit", include_str!("../../config/scenarios/real_kit.yaml")),
    ("scatter", include_str!("../../config/scenarios/scatter.yaml")),
    ("orchard", include_str!("../../config/scenarios/orchard.yaml")),
    ("fleet", include_str!("../../config/scenarios/fleet.yaml")),
    ("tdoa", include_str!("../../config/scenarios/tdoa.yaml")),
    ("gnss", include_str!("../../config/scenarios/gnss.yaml")),
];

/// A week.
const MAX_DURATION_S: f64 = 604_800.0;

/// Everything about a simulated flight but its seed. The defaults are those of `field`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Scenario {
    pub duration_s: f64,
    pub layout: Layout,
    pub flight: FlightPlan,
    pub radio: RadioModel,
    pub tdoa: TdoaModel,
    pub gnss: GnssModel,
    pub odometry: OdometryModel,
    pub imu: ImuModel,
    pub altimeter: AltimeterModel,
    pub faults: Faults,
    pub crew: Crew,
    /// Whether the estimator is told the start, the noise and the calibration, or only the site.
    pub matched: bool,
    /// Whether `drawn` has yet to choose the site and the sensors' errors.
    pub(super) random_kit: bool,
    /// Unless there are none, it also chooses one of these faults, and which sensors there are.
    pub(super) mishaps: Vec<Mishap>,
    /// The keys that a random kit leaves as they are.
    pub(super) given_keys: BTreeSet<&'static str>,
    /// Estimator parameters that replace or add to those derived from the rest.
    pub(super) parameters: BTreeMap<String, Value>,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            duration_s: 300.0,
            layout: Layout::default(),
            flight: FlightPlan::default(),
            radio: RadioModel::default(),
            tdoa: TdoaModel::default(),
            gnss: GnssModel::default(),
            odometry: OdometryModel::default(),
            imu: ImuModel::default(),
            altimeter: AltimeterModel::default(),
            faults: Faults::default(),
            crew: Crew::default(),
            matched: true,
            random_kit: false,
            mishaps: Vec::new(),
            given_keys: BTreeSet::new(),
            parameters: BTreeMap::new(),
        }
    }
}

impl Scenario {
    /// A built-in scenario or a YAML file, changed by `KEY=VALUE` overrides.
    pub(crate) fn load(name_or_file: &str, overrides: &[impl AsRef<str>]) -> anyhow::Result<Self> {
        let mut settings = Vec::new();
        for assignment in overrides {
            settings.extend(assignment_settings(assignment.as_ref())?);
        }
        Self::load_with(name_or_file, &settings)
    }

    /// As `load`, with the overrides already parsed.
    pub(crate) fn load_with(
        name_or_file: &str,
        overrides: &[(String, Value)],
    ) -> anyhow::Result<Self> {
        let text = built_in_or_file("scenario", &BUILT_IN, name_or_file)?;
        let mut scenario = Self::from_yaml(&text).with_context(|| name_or_file.to_owned())?;
        for (key, value) in overrides {
            scenario.set(key, value)?;
        }
        scenario.take_sector()?;
        if !scenario.random_kit {
            // Scenarios that fly alike compare equal, however they were written.
            scenario.given_keys.clear();
        }
        // What holds at both ends of the draws holds for every seed.
        let checked = scenario.extreme_draws().iter().try_for_each(Self::check);
        checked.with_context(|| name_or_file.to_owned())?;
        Ok(scenario)
    }

    pub(crate) fn is_built_in(name: &str) -> bool {
        BUILT_IN.iter().any(|(known, _)| *known == name)
    }

    /// Whether this is a key of the estimator and not of a scenario.
    pub(crate) fn is_parameter_only(key: &str, value: &Value) -> bool {
        let is_unknown = |outcome| matches!(outcome, Err(ConfigError::UnknownKey { .. }));
        is_unknown(Self::default().set(key, value)) && is_parameter(key, value)
    }

    fn from_yaml(text: &str) -> anyhow::Result<Self> {
        let mut scenario = Self::default();
        walk_settings("", text, |key, value| scenario.set(key, &value))?;
        Ok(scenario)
    }

    fn fields(&mut self) -> Fields<'_> {
        let sections = [
            vec![
                ("duration", positive_up_to(&mut self.duration_s, MAX_DURATION_S)),
                ("matched", Field::flag(&mut self.matched)),
                ("kit", Field::choice(&mut self.random_kit, &[("fixed", false), ("random", true)])),
                ("faults.random", Field::with(&mut self.mishaps, mishaps)),
            ],
            self.layout.fields(),
            self.flight.fields(),
            self.radio.fields(),
            self.tdoa.fields(),
            self.gnss.fields(),
            self.odometry.fields(),
            self.imu.fields(),
            self.altimeter.fields(),
            self.faults.fields(),
            self.crew.fields(),
        ];
        sections.into_iter().flatten().collect()
    }

    pub(super) fn keys() -> Vec<&'static str> {
        Self::default().fields().into_iter().map(|(key, _)| key).collect()
    }

    pub(super) fn is_section(key: &str) -> bool {
        let is_under = |known: &&str| known.strip_prefix(key).is_some_and(|it| it.starts_with('.'));
        ["tags", "parameters"].contains(&key) || Self::keys().iter().any(is_under)
    }

    fn set(&mut self, key: &str, value: &Value) -> Result<(), ConfigError> {
        let refused = |cause| ConfigError::bad_value(key, cause);
        let field = self.fields().into_iter().find(|(name, _)| *name == key);
        if let Some((name, assigned)) = field.map(|(name, field)| (name, field.assign(value))) {
            self.given_keys.insert(name);
            return assigned.map_err(refused);
        }
        let (points_m, id) = match (key.split_once('.'), value) {
            (Some(("parameters", parameter)), _) => {
                Config::default().set_value(parameter, value)?;
                self.parameters.insert(parameter.to_owned(), value.clone());
                return Ok(());
            }
            // Anything but a list under these two is more likely a misspelt key than a node.
            (Some(("anchors", id)), Value::List(_)) => (&mut self.layout.listed_anchors_m, id),
            (Some(("beacons", id)), Value::List(_)) => (&mut self.layout.listed_beacons_m, id),
            (Some(("tags", id)), _) => (&mut self.layout.tags_m, id),
            _ => {
                let nearest = nearest_key(key, value);
                return Err(ConfigError::UnknownKey { key: key.to_owned(), nearest });
            }
        };
        if !is_valid_id(id) || id.contains('.') {
            let rule = format!("an id has 1 to {MAX_ID_BYTES} bytes, and no dot or control code");
            return Err(refused(rule));
        }
        points_m.insert(id.into(), value.point().map_err(refused)?);
        Ok(())
    }

    /// What no single key can show.
    fn check(&self) -> Result<(), ConfigError> {
        let refuse = |key, cause: String| Err(ConfigError::bad_value(key, cause));
        if !self.mishaps.is_empty() {
            return refuse("faults.random", "needs `kit: random`".to_owned());
        }
        if !self.radio.enabled && !self.tdoa.enabled {
            return refuse("range.enabled", "may be false only with `tdoa.enabled`".to_owned());
        }
        let (anchors, beacons) = (self.anchors_m(), self.beacon_ids());
        let nodes: Vec<&NodeId> = anchors.iter().map(|(id, _)| id).chain(&beacons).collect();
        if !(1..=MAX_NODES).contains(&nodes.len()) {
            let cause = format!("needs 1 to {MAX_NODES} anchors and beacons, has {}", nodes.len());
            return refuse("beacons.count", cause);
        }
        let mut ids = BTreeSet::new();
        for (id, _) in self.tags_m() {
            ids.insert(id);
        }
        if let Some(id) = nodes.iter().find(|id| !ids.insert(NodeId::clone(id))) {
            return Err(ConfigError::Malformed(format!("two radios have the id `{id}`")));
        }
        let boxes = [
            ("flight.min_height", self.flight_box_m()),
            ("beacons.min_height", self.beacon_box_m()),
        ];
        if let Some((key, [low, high])) = boxes.iter().find(|(_, [low, high])| low.z > high.z) {
            return refuse(key, format!("{} is above the greatest height, {}", low.z, high.z));
        }
        let listed = &self.layout.listed_beacons_m;
        if let Some(id) = self.layout.bars.iter().flatten().find(|id| !listed.contains_key(*id)) {
            return refuse("bars", format!("`{id}` is not listed as `beacons.{id}: [x, y, z]`"));
        }
        let Faults { nlos_s, nlos_node, move_s, moved_node, .. } = &self.faults;
        if !nlos_s.is_empty() && !nodes.contains(&nlos_node) {
            return refuse("faults.nlos.node", format!("no anchor or beacon is `{nlos_node}`"));
        }
        if move_s.is_some() && !beacons.contains(moved_node) {
            return refuse("faults.moved_beacon.node", format!("no beacon is `{moved_node}`"));
        }
        self.matched_config().map(drop)
    }

    /// Drops z in a planar world.
    pub(super) fn flatten(&self, point_m: Vector3<f64>) -> Vector3<f64> {
        if self.layout.planar { point_m.xy().push(0.0) } else { point_m }
    }
}

fn is_parameter(key: &str, value: &Value) -> bool {
    // To the estimator, anything under `anchors` is an id.
    !key.starts_with("anchors.")
        && !matches!(Config::default().set_value(key, value), Err(ConfigError::UnknownKey { .. }))
}

fn nearest_key(key: &str, value: &Value) -> String {
    let id = key.split_once('.').map_or("<id>", |(_, id)| id);
    let mut known: Vec<String> = Scenario::keys().into_iter().map(str::to_owned).collect();
    if is_parameter(key, value) {
        return format!("parameters.{key}");
    }
    if let Err(ConfigError::UnknownKey { nearest, .. }) = Config::default().set_value(key, value) {
        let distance = |known: &String| strsim::damerau_levenshtein(key, known);
        if known.iter().all(|known| distance(known) > distance(&nearest)) && distance(&nearest) <= 2
        {
            return format!("parameters.{nearest}");
        }
    }
    if value.point().is_ok() {
        known.extend(["anchors", "beacons", "tags"].map(|family| format!("{family}.{id}")));
    }
    // `beacons=20` means a key in that section, however short the other names are.
    let in_section = known.iter().find(|known| known.starts_with(&format!("{key}.")));
    let closest = known.iter().min_by_key(|known| strsim::damerau_levenshtein(key, known));
    in_section.or(closest).cloned().unwrap_or_default()
}

//! The parameters that the node and `replay` share, as flat ROS 2 keys such as `range.sigma`.

mod address;
mod autopilot;
#[cfg(any(test, feature = "ros"))]
mod descriptions;
mod estimation;
mod file;
mod fleet;
mod geodetic;
mod given;
mod input;
mod methods;
mod node;
mod plan;
mod radio;
mod shown;
mod value;

pub(crate) use address::Address;
pub(crate) use autopilot::*;
pub(crate) use estimation::*;
pub(crate) use given::parameter_file;
pub(crate) use input::*;
pub(crate) use methods::*;
pub(crate) use node::*;
pub(crate) use radio::{Kit, RadioSettings};
pub(crate) use shown::*;
pub(crate) use value::{Field, Level, Value};

/// Every parameter, each with a default.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub(crate) site: Site,
    pub(crate) geodetic: geodetic::GeodeticSettings,
    pub(crate) range: RangeSettings,
    pub(crate) motion: MotionSettings,
    pub(crate) altimeter: AltimeterSettings,
    pub(crate) imu: ImuSettings,
    pub(crate) guards: Guards,
    pub(crate) timing: Timing,
    pub(crate) methods: MethodSettings,
    pub(crate) input: InputSettings,
    pub(crate) node: NodeSettings,
    pub(crate) given: given::Given,
    pub(crate) autopilot: AutopilotSettings,
    pub(crate) plan: plan::PlanSettings,
    pub(crate) fleet: fleet::FleetSettings,
}

/// Why a parameter was refused.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    #[error("unknown key `{key}`; the nearest known one is `{nearest}`")]
    UnknownKey { key: String, nearest: String },
    #[error("`{key}`: {cause}")]
    BadValue { key: String, cause: String },
    #[error("{0}")]
    Malformed(String),
}

impl ConfigError {
    pub(crate) fn bad_value(key: &str, cause: impl Into<String>) -> Self {
        Self::BadValue { key: key.to_owned(), cause: cause.into() }
    }
}

impl Config {
    /// Every key with a fixed name.
    fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        let sections = [
            self.site.fields(),
            self.geodetic.fields(),
            self.range.fields(),
            self.motion.fields(),
            self.altimeter.fields(),
            self.imu.fields(),
            self.guards.fields(),
            self.timing.fields(),
            self.methods.fields(),
            self.input.fields(),
            self.fleet.fields(),
            self.node.fields(),
            self.autopilot.fields(),
            self.plan.fields(),
        ];
        sections.into_iter().flatten().collect()
    }

    pub(crate) fn set_value(&mut self, key: &str, value: &Value) -> Result<(), ConfigError> {
        let origin = self.geodetic.origin();
        let geodetic_id = key.strip_prefix("geodetic_anchors.");
        let outcome = if let Some(id) = geodetic_id {
            self.insert_geodetic_anchor(id, value)
        } else if let Some(outcome) = self.site.set_by_id(key, value) {
            outcome
        } else if let Some((_, field)) = self.fields().into_iter().find(|(name, _)| *name == key) {
            // A node shows an unset key as `auto`, and what it shows must load again.
            let stays_unset =
                field.value.is_none() && matches!(value, Value::Text(it) if it == AUTO);
            if stays_unset { Ok(()) } else { field.assign(value) }
        } else {
            return Err(ConfigError::UnknownKey {
                key: key.to_owned(),
                nearest: self.nearest_key(key),
            });
        };
        outcome.map_err(|cause| ConfigError::bad_value(key, cause))?;
        self.given.0.insert(key.to_owned(), value.clone());
        if let Some(new) = self.geodetic.origin().filter(|it| Some(*it) != origin) {
            for (id, place) in &self.geodetic.anchors {
                self.site.anchors_m.insert(id.clone(), new.way_to_m(place));
            }
        }
        Ok(())
    }

    fn insert_geodetic_anchor(&mut self, id: &str, value: &Value) -> Result<(), String> {
        let (id, place) = (checked_id(id)?, value.geodetic()?);
        check_room(self.site.anchors_m.len())?;
        self.geodetic.anchors.insert(id.clone(), place);
        self.site.anchors_m.insert(id, self.geodetic.origin().unwrap_or(place).way_to_m(&place));
        Ok(())
    }

    /// Unless it is set, a noisier odometry is taken to have a worse scale too. Where the ranges' scale is
    /// unknown, the odometry is the yardstick.
    pub(crate) fn odometry_scale_sigma(&self) -> f64 {
        const PER_POSITION_SIGMA: f64 = 0.5;
        const LARGEST: f64 = 0.01;
        let implied = (PER_POSITION_SIGMA * self.motion.odometry_sigma_m_sqrt_s.value).min(LARGEST);
        self.motion.odometry_scale_sigma.unwrap_or(if self.range.calibrate == Calibrate::Scale {
            0.0
        } else {
            implied
        })
    }

    /// Refuses keys that contradict each other.
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let site = &self.site;
        let is_tag = |id: &&crate::NodeId| {
            site.tags_m.contains_key(*id) || (site.tags_m.is_empty() && &***id == DEFAULT_TAG)
        };
        if let Some(id) = site.anchors_m.keys().find(is_tag) {
            return Err(ConfigError::bad_value(
                &format!("anchors.{id}"),
                "is also a tag on the vehicle",
            ));
        }
        let is_in_metres =
            |id: &&crate::NodeId| self.given.0.contains_key(&format!("anchors.{id}"));
        if let Some(id) = self.geodetic.anchors.keys().find(is_in_metres) {
            return Err(ConfigError::bad_value(
                &format!("anchors.{id}"),
                "is in `geodetic_anchors` too",
            ));
        }
        if (1..site.anchors_m.len()).contains(&self.geodetic.anchors.len())
            && !self.geodetic.has_frame()
        {
            let cause =
                "must say where the origin of `anchors` is, to use them beside `geodetic_anchors`";
            return Err(ConfigError::bad_value("frame.geodetic", cause));
        }
        if self.range.min_m >= self.range.max_m {
            return Err(ConfigError::bad_value("range.min", "must be below `range.max`"));
        }
        if site
            .beacon_min_height_m
            .zip(site.beacon_max_height_m)
            .is_some_and(|(min_m, max_m)| min_m > max_m)
        {
            return Err(ConfigError::bad_value(
                "beacons.min_height",
                "must not be above `beacons.max_height`",
            ));
        }
        self.autopilot.check(site)?;
        self.plan.check()?;
        site.check_frame_ids()
    }

    fn nearest_key(&mut self, key: &str) -> String {
        let id = key.split_once('.').map_or("<id>", |(_, id)| id);
        let by_id = Site::ID_FAMILIES.map(|family| format!("{family}.{id}"));
        let fixed = self.fields().into_iter().map(|(name, _)| name.to_owned());
        let nearest =
            fixed.chain(by_id).min_by_key(|known| strsim::damerau_levenshtein(key, known));
        nearest.unwrap_or_default()
    }
}

//! What an autopilot is sent, and within which limits.

use super::{ConfigError, Field, Site, Value};

/// The way to the autopilot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Link {
    /// One of the next two, chosen by the inputs.
    Mavros,
    /// MAVROS's `vision_pose` plug-in, which gets the position alone.
    MavrosPose,
    /// MAVROS's `odometry` plug-in, whose position the autopilot turns by the heading.
    MavrosOdometry,
    /// PX4's own DDS bridge.
    Px4,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AutopilotSettings {
    pub link: Option<Link>,
    map_faces_east: Option<bool>,
    pub max_horizontal_m: f64,
    pub max_vertical_m: f64,
    pub max_yaw_sigma_rad: f64,
    pub max_jump_m: f64,
}

impl Default for AutopilotSettings {
    fn default() -> Self {
        Self {
            link: None,
            map_faces_east: None,
            max_horizontal_m: 2.0,
            max_vertical_m: 4.0,
            max_yaw_sigma_rad: 0.2,
            // What PX4's gate lets through at the least: five times its noise floor.
            max_jump_m: 0.5,
        }
    }
}

impl AutopilotSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        const LINKS: &[(&str, Option<Link>)] = &[
            ("none", None),
            ("mavros", Some(Link::Mavros)),
            ("mavros_pose", Some(Link::MavrosPose)),
            ("mavros_odometry", Some(Link::MavrosOdometry)),
            ("px4", Some(Link::Px4)),
        ];
        let optional_flag = |value: &Value| value.flag().map(Some);
        vec![
            ("autopilot.output", Field::choice(&mut self.link, LINKS)),
            ("autopilot.map_faces_east", Field::with(&mut self.map_faces_east, optional_flag)),
            ("autopilot.max_horizontal", Field::positive(&mut self.max_horizontal_m)),
            ("autopilot.max_vertical", Field::positive(&mut self.max_vertical_m)),
            ("autopilot.max_yaw_sigma", Field::positive(&mut self.max_yaw_sigma_rad)),
            ("autopilot.max_jump", Field::positive(&mut self.max_jump_m)),
        ]
    }

    /// Only a survey can have put x east. Any other map points wherever its first flight did.
    pub(crate) fn map_faces_east(&self, site: &Site) -> bool {
        self.map_faces_east.unwrap_or(!site.anchors_m.is_empty())
    }

    pub(super) fn check(&self, site: &Site) -> Result<(), ConfigError> {
        if self.link == Some(Link::MavrosPose) && !self.map_faces_east(site) {
            return Err(ConfigError::bad_value(
                "autopilot.output",
                "mavros_pose needs a map whose x axis points east: give anchors, or set \
                 `autopilot.map_faces_east`",
            ));
        }
        Ok(())
    }
}

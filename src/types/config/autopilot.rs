//! What an autopilot is sent, and within which limits.

use std::f64::consts::FRAC_PI_2;

use super::{Address, ConfigError, Field, Site, Value};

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
    /// MAVLink 2, with nothing in between.
    Mavlink,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AutopilotSettings {
    pub link: Option<Link>,
    pub address: Option<Address>,
    pub lands_when_lost: bool,
    map_faces_east: Option<bool>,
    /// Of the map's x axis, clockwise from north.
    pub map_bearing_rad: Option<f64>,
    pub max_horizontal_m: f64,
    pub max_vertical_m: f64,
    pub max_yaw_sigma_rad: f64,
    pub max_jump_m: f64,
}

impl Default for AutopilotSettings {
    fn default() -> Self {
        Self {
            link: None,
            address: None,
            lands_when_lost: false,
            map_faces_east: None,
            map_bearing_rad: None,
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
            ("mavlink", Some(Link::Mavlink)),
        ];
        const ON_LOST: &[(&str, bool)] = &[("nothing", false), ("land", true)];
        let bearing = |value: &Value| match value.number()? {
            bearing_rad @ -6.3..=6.3 => Ok(Some(bearing_rad)),
            _ => Err(format!("expected radians, found {value}, which looks like degrees")),
        };
        let optional_flag = |value: &Value| value.flag().map(Some);
        vec![
            ("autopilot.output", Field::choice(&mut self.link, LINKS)),
            ("autopilot.map_faces_east", Field::with(&mut self.map_faces_east, optional_flag)),
            ("autopilot.map_bearing", Field::with(&mut self.map_bearing_rad, bearing)),
            ("autopilot.link", Field::with(&mut self.address, Address::parse)),
            ("autopilot.on_lost", Field::choice(&mut self.lands_when_lost, ON_LOST)),
            ("autopilot.max_horizontal", Field::positive(&mut self.max_horizontal_m)),
            ("autopilot.max_vertical", Field::positive(&mut self.max_vertical_m)),
            ("autopilot.max_yaw_sigma", Field::positive(&mut self.max_yaw_sigma_rad)),
            ("autopilot.max_jump", Field::positive(&mut self.max_jump_m)),
        ]
    }

    /// The turn about z from the map's axes to east, north and up, where the user has stated it.
    pub(crate) fn stated_turn_rad(&self) -> Option<f64> {
        let by_bearing = self.map_bearing_rad.map(|bearing_rad| FRAC_PI_2 - bearing_rad);
        by_bearing.or((self.map_faces_east == Some(true)).then_some(0.0))
    }

    /// Only a survey can have put x east. Any other map points wherever its first flight did.
    pub(crate) fn assumes_east(&self, site: &Site) -> bool {
        self.map_faces_east.is_none()
            && self.map_bearing_rad.is_none()
            && !site.anchors_m.is_empty()
    }

    /// Whether poses can be given along the compass's axes, without the autopilot's help.
    pub(crate) fn knows_north(&self, site: &Site) -> bool {
        self.stated_turn_rad().is_some() || self.assumes_east(site)
    }

    pub(super) fn check(&self, site: &Site) -> Result<(), ConfigError> {
        if self.link == Some(Link::MavrosPose) && !self.knows_north(site) {
            return Err(ConfigError::bad_value(
                "autopilot.output",
                "mavros_pose needs a map whose x axis points east: give anchors, or set \
                 `autopilot.map_faces_east` or `autopilot.map_bearing`",
            ));
        }
        if self.map_faces_east == Some(true)
            && self.stated_turn_rad().is_some_and(|it| it.cos() < 0.999)
        {
            return Err(ConfigError::bad_value(
                "autopilot.map_bearing",
                "contradicts `autopilot.map_faces_east`; leave one of them out",
            ));
        }
        Ok(())
    }
}

//! What the autopilot's parameters must be for it to fly on our pose. They are read, and never set.

use std::collections::BTreeMap;

use mavlink::dialects::common::{MavParamType, PARAM_VALUE_DATA};

use super::Firmware;

/// A parameter that a version does not have is never answered, and so never wrong.
pub(super) struct Rule {
    pub name: &'static str,
    /// The first is the one to advise.
    pub allowed: &'static [i32],
    /// Further values, which fuse our height too.
    with_height: &'static [i32],
    /// It does not apply where there is a receiver that we take fixes from.
    denies_receiver: bool,
    pub reason: &'static str,
}

const fn rule(name: &'static str, allowed: &'static [i32], reason: &'static str) -> Rule {
    Rule { name, allowed, with_height: &[], denies_receiver: false, reason }
}

const fn no_receiver(name: &'static str) -> Rule {
    Rule { denies_receiver: true, ..rule(name, &[0], NO_GPS) }
}

const NO_GPS: &str = "so that it does not wait for a GPS";
const NO_VELOCITY: &str = "since it gets no velocity";

const ARDUPILOT: &[Rule] = &[
    rule("AHRS_EKF_TYPE", &[3], "since only EKF3 takes our pose"),
    rule("VISO_TYPE", &[1], "so that it takes our pose as it is"),
    rule("EK3_SRC1_POSXY", &[6], "so that it fuses our position"),
    rule("EK3_SRC1_VELXY", &[0], NO_VELOCITY),
    rule("EK3_SRC1_VELZ", &[0], NO_VELOCITY),
    Rule { with_height: &[6], ..rule("EK3_SRC1_POSZ", &[1, 2], "so that it has a height") },
    rule("EK3_SRC1_YAW", &[1, 6], "so that it has a heading"),
    no_receiver("GPS1_TYPE"),
    no_receiver("GPS_TYPE"),
];

const PX4: &[Rule] = &[
    Rule {
        with_height: &[3, 11],
        ..rule("EKF2_EV_CTRL", &[1, 9], "so that it fuses our horizontal position")
    },
    rule("EKF2_GPS_CTRL", &[0], NO_GPS),
    no_receiver("SYS_HAS_GPS"),
];

pub(super) struct Parameters {
    rules: &'static [Rule],
    firmware: Firmware,
    has_height: bool,
    values: BTreeMap<&'static str, i32>,
}

impl Parameters {
    pub(super) fn new(firmware: Firmware, has_height: bool) -> Self {
        let rules = if firmware == Firmware::Px4 { PX4 } else { ARDUPILOT };
        Self { rules, firmware, has_height, values: BTreeMap::new() }
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.rules.iter().map(|rule| rule.name)
    }

    pub(super) fn note(&mut self, answer: &PARAM_VALUE_DATA) {
        let Some(name) = self.names().find(|name| answer.param_id.to_str() == Ok(name)) else {
            return;
        };
        // PX4 puts an integer's bytes into the float, and ArduPilot its value.
        let is_bytes = self.firmware == Firmware::Px4
            && answer.param_type == MavParamType::MAV_PARAM_TYPE_INT32;
        let value = answer.param_value;
        self.values
            .insert(name, if is_bytes { value.to_bits().cast_signed() } else { value as i32 });
    }

    /// Each with the value that it has.
    pub(super) fn wrong(&self, has_receiver: bool) -> impl Iterator<Item = (&'static Rule, i32)> {
        let rules = self.rules.iter().filter(move |rule| !(has_receiver && rule.denies_receiver));
        let known = rules.filter_map(|rule| Some((rule, *self.values.get(rule.name)?)));
        known.filter(|(rule, value)| {
            !(rule.allowed.contains(value) || (self.has_height && rule.with_height.contains(value)))
        })
    }
}

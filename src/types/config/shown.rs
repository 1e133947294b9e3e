//! Settings read back as parameters, in a form that a parameter file takes again.

use nalgebra::{UnitQuaternion, Vector3};

use super::{Level, Value};
use crate::types::earth::Geodetic;
use crate::types::measurement::NodeId;

/// The value of a key that is not set, and so is learned, derived or unused.
pub(super) const AUTO: &str = "auto";

/// A type that a key can write to.
pub(crate) trait Setting {
    /// `None` while it is not set.
    fn value(&self) -> Option<Value>;
}

impl Setting for f64 {
    fn value(&self) -> Option<Value> {
        self.is_finite().then_some(Value::Number(*self))
    }
}

impl Setting for bool {
    fn value(&self) -> Option<Value> {
        Some(Value::Flag(*self))
    }
}

impl Setting for String {
    fn value(&self) -> Option<Value> {
        Some(Value::Text(self.clone()))
    }
}

impl Setting for NodeId {
    fn value(&self) -> Option<Value> {
        self.to_string().value()
    }
}

impl Setting for Level {
    fn value(&self) -> Option<Value> {
        self.stated().value()
    }
}

impl Setting for Vector3<f64> {
    fn value(&self) -> Option<Value> {
        self.data.0[0].value()
    }
}

impl Setting for Geodetic {
    fn value(&self) -> Option<Value> {
        self.numbers().value()
    }
}

impl Setting for UnitQuaternion<f64> {
    fn value(&self) -> Option<Value> {
        // Adding zero turns a negative zero into a plain one.
        <[f64; 3]>::from(self.euler_angles()).map(|angle_rad| angle_rad + 0.0).value()
    }
}

impl<T: Setting> Setting for Option<T> {
    fn value(&self) -> Option<Value> {
        self.as_ref()?.value()
    }
}

impl<T: Setting> Setting for Vec<T> {
    fn value(&self) -> Option<Value> {
        self.iter().map(T::value).collect::<Option<_>>().map(Value::List)
    }
}

impl<T: Setting, const N: usize> Setting for [T; N] {
    fn value(&self) -> Option<Value> {
        self.iter().map(T::value).collect::<Option<_>>().map(Value::List)
    }
}

/// A parameter as a node declares it.
#[cfg(any(test, feature = "ros"))]
#[derive(Clone, Debug)]
pub(crate) struct Declared {
    pub key: String,
    pub value: Value,
    /// The value is a count, and so an integer to ROS.
    #[cfg_attr(not(feature = "ros"), expect(dead_code))]
    pub is_whole: bool,
    pub description: &'static str,
}

#[cfg(any(test, feature = "ros"))]
impl super::Config {
    /// Every parameter, with the value that is in force.
    pub(crate) fn declared(&self) -> Vec<Declared> {
        let declare = |key: String, value: Option<Value>, is_whole: bool| Declared {
            description: super::descriptions::of(&key).unwrap_or_default(),
            value: value.unwrap_or_else(|| Value::Text(AUTO.to_owned())),
            key,
            is_whole,
        };
        let mut all = Vec::new();
        for (key, field) in self.clone().fields() {
            all.push(declare(key.to_owned(), field.value, field.is_whole));
        }
        for (family, places_m) in [("anchors", &self.site.anchors_m), ("tags", &self.site.tags_m)] {
            for (id, place_m) in
                places_m.iter().filter(|it| !self.geodetic.anchors.contains_key(it.0))
            {
                all.push(declare(format!("{family}.{id}"), place_m.value(), false));
            }
        }
        for (id, place) in &self.geodetic.anchors {
            all.push(declare(format!("geodetic_anchors.{id}"), place.value(), false));
        }
        for ((first, second), distance_m) in &self.site.known_distances_m {
            all.push(declare(
                format!("known_distances.{first}.{second}"),
                distance_m.value(),
                false,
            ));
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use crate::types::config::{Config, Value};

    #[test]
    fn what_is_declared_gives_the_same_settings_again() {
        let mut changed = Config::default();
        for (key, value) in [
            ("range.sigma", "0.2"),
            ("dimensions", "2"),
            ("start.position", "[1, 2, 3]"),
            ("anchors.7", "[4, 5, 6]"),
            ("tags.nose", "[0.1, 0, 0]"),
            ("known_distances.a.b", "2"),
            ("mixture.correction", "mhc"),
            ("mixture.max_states", "100"),
            ("input.ranges.unit", "mm"),
        ] {
            changed.set(key, value).unwrap();
        }
        let mut on_earth = Config::default();
        on_earth.set("geodetic_anchors", "{a: [47, 8, 500], b: [47.0001, 8.0002, 498]}").unwrap();
        let mut mixed = on_earth.clone();
        mixed.set("frame.geodetic", "[47.0003, 8, 490]").unwrap();
        mixed.set("anchors.c", "[1, 2, 3]").unwrap();
        for config in [Config::default(), changed, on_earth, mixed] {
            let mut again = Config::default();
            for parameter in config.declared() {
                again.set_value(&parameter.key, &parameter.value).unwrap();
            }
            assert_eq!((again.check(), again), (Ok(()), config));
        }
    }

    #[test]
    fn a_learned_noise_is_not_shown_as_a_number() {
        let all = Config::default().declared();
        let value = |key: &str| &all.iter().find(|it| it.key == key).unwrap().value;
        assert_eq!(value("range.sigma"), &Value::Text("auto".to_owned()));
        assert_eq!(value("range.max"), &Value::Number(300.0));
    }

    #[test]
    fn every_parameter_has_a_description() {
        let mut all = Config::default().declared();
        all.retain(|parameter| parameter.description.is_empty());
        let keys: Vec<_> = all.iter().map(|parameter| &parameter.key).collect();
        assert!(keys.is_empty(), "describe these in src/types/config/descriptions.rs: {keys:?}");
    }
}

//! ROS 2 parameter files and `KEY=VALUE` overrides.

use std::collections::BTreeSet;

use super::{Config, ConfigError, Site, Value};
use crate::types::yaml;

const NODE_NAME: &str = "slam_node";
const PARAMETERS: &str = "ros__parameters";
const MAX_KEY_BYTES: usize = 256;

impl Config {
    /// Reads a ROS 2 parameter file: the sections for `/**` and for `slam_node`, in any namespace.
    pub fn from_yaml(text: &str) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        config.apply_yaml(text)?;
        Ok(config)
    }

    /// As in ROS, a later section overrides an earlier one.
    pub(crate) fn apply_yaml(&mut self, text: &str) -> Result<(), ConfigError> {
        let mut sections = Sections::default();
        yaml::walk(text, |keys, value| match sections.our_key(keys)? {
            Some(key) => self.set_parsed(&key, value).map_err(|error| error.to_string()),
            None => Ok(()),
        })
        .and_then(|()| sections.check_any_was_ours())
        .map_err(ConfigError::Malformed)
    }

    /// Sets one key as `--set KEY=VALUE` does. The value is YAML, but text needs no quotes.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), ConfigError> {
        let as_text = Value::Text(value.to_owned());
        if !value.starts_with(['"', '\'']) && self.set_checked(key, &as_text).is_ok() {
            return Ok(());
        }
        let mut refusal = None;
        let outcome = yaml::walk(value, |keys, value| {
            let key = keys.iter().fold(key.to_owned(), |path, key| format!("{path}.{key}"));
            self.set_parsed(&key, value).map_err(|error| refusal.insert(error).to_string())
        });
        outcome.map_err(|cause| refusal.unwrap_or_else(|| ConfigError::bad_value(key, cause)))
    }

    pub(crate) fn set_parsed(
        &mut self,
        key: &str,
        value: Option<Value>,
    ) -> Result<(), ConfigError> {
        let Some(value) = value else { return self.check_may_be_empty(key) };
        if key.is_empty() {
            let cause =
                format!("expected `key: value`, with a plain space after the colon, found {value}");
            return Err(ConfigError::Malformed(cause));
        }
        self.set_checked(key, &value).or_else(|error| match old_style_flag(&value) {
            Some(flag) => self.set_value(key, &Value::Flag(flag)).map_err(|_| error),
            None => Err(error),
        })
    }

    fn set_checked(&mut self, key: &str, value: &Value) -> Result<(), ConfigError> {
        if key.len() > MAX_KEY_BYTES {
            let start: String = key.chars().take(40).collect();
            let cause = format!("longer than the limit of {MAX_KEY_BYTES} bytes");
            return Err(ConfigError::bad_value(&format!("{start}..."), cause));
        }
        self.set_value(key, value)
    }

    /// A group may be empty, as when all its keys are commented out.
    fn check_may_be_empty(&mut self, key: &str) -> Result<(), ConfigError> {
        let is_under = |name: &str| name.strip_prefix(key).is_some_and(|it| it.starts_with('.'));
        let is_group = self.fields().iter().any(|(name, _)| is_under(name));
        if key.is_empty() || is_group || Site::ID_FAMILIES.contains(&key) {
            return Ok(());
        }
        match self.clone().set_checked(key, &Value::List(Vec::new())) {
            Err(unknown @ ConfigError::UnknownKey { .. }) => Err(unknown),
            _ => {
                Err(ConfigError::bad_value(key, "expected a number, text, a flag or a plain list"))
            }
        }
    }
}

/// ROS reads YAML 1.1, which has more words for true and false.
fn old_style_flag(value: &Value) -> Option<bool> {
    match value.text().ok()?.to_lowercase().as_str() {
        "y" | "yes" | "on" => Some(true),
        "n" | "no" | "off" => Some(false),
        _ => None,
    }
}

/// Tells our sections of a file from other nodes'.
#[derive(Default)]
struct Sections {
    /// The keys set so far, each with its section.
    seen: BTreeSet<(String, String)>,
    /// The namespace that our sections name, if any does.
    namespace: Option<String>,
    first_other_node: Option<String>,
}

impl Sections {
    /// The parameter that these YAML keys lead to, or `None` if it is another node's.
    fn our_key(&mut self, keys: &[String]) -> Result<Option<String>, String> {
        let Some(split) = keys.iter().position(|key| key == PARAMETERS) else {
            return match keys {
                [] => Ok(None),
                _ => {
                    Err(format!("`{}` must stand under `/**:` and `{PARAMETERS}:`", keys.join(".")))
                }
            };
        };
        let node = keys[..split].join("/");
        let segments: Vec<&str> = node.split('/').filter(|segment| !segment.is_empty()).collect();
        let Some((name, namespace)) = segments.split_last() else {
            return Err(format!("`{PARAMETERS}:` must stand under `/**:` or `{NODE_NAME}:`"));
        };
        if ![NODE_NAME, "*", "**"].contains(name) {
            self.first_other_node.get_or_insert(node);
            return Ok(None);
        }
        self.check_one_namespace(namespace)?;
        let key = keys[split + 1..].join(".");
        if !self.seen.insert((node, key.clone())) {
            return Err(format!("`{key}` is given twice"));
        }
        Ok(Some(key))
    }

    fn check_one_namespace(&mut self, segments: &[&str]) -> Result<(), String> {
        if segments.is_empty() || segments.iter().any(|segment| segment.contains('*')) {
            return Ok(());
        }
        let namespace = segments.join("/");
        match self.namespace.get_or_insert_with(|| namespace.clone()) {
            first if *first == namespace => Ok(()),
            first => Err(format!(
                "there are sections for both `/{first}` and `/{namespace}`; keep one vehicle's"
            )),
        }
    }

    fn check_any_was_ours(&self) -> Result<(), String> {
        let advice = format!("put them under `/**:` or `{NODE_NAME}:`, and then `{PARAMETERS}:`");
        match &self.first_other_node {
            _ if !self.seen.is_empty() => Ok(()),
            Some(other) => {
                Err(format!("the parameters are for other nodes, such as `{other}`; {advice}"))
            }
            None => Err(format!("there are no parameters; {advice}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn refusal(text: &str) -> String {
        Config::from_yaml(text).unwrap_err().to_string()
    }

    fn under_wildcard(parameters: &str) -> String {
        format!("/**:\n  ros__parameters:\n    {}\n", parameters.replace('\n', "\n    "))
    }

    #[test]
    fn the_frame_takes_three_different_beacons_and_no_anchors() {
        let checked = |parameters: &str| {
            let config = Config::from_yaml(&under_wildcard(parameters)).unwrap();
            config.check().map(|()| config.site.frame_ids).map_err(|error| error.to_string())
        };
        let ids = checked("frame: {origin: '007', x_axis: '0x1A', y_side: 12}").unwrap();
        assert_eq!(ids, ["007", "0x1A", "12"].map(|id| Some(id.into())));
        for (parameters, cause) in [
            ("frame: {origin: a, y_side: a}", "`frame.y_side`: \"a\" is also `frame.origin`"),
            ("frame.origin: a\nanchors.b: [0, 0, 0]", "the anchors already fix"),
            ("frame.x_axis: robot", "is a tag"),
        ] {
            assert!(checked(parameters).unwrap_err().contains(cause), "{parameters}");
        }
    }

    #[test]
    fn a_mounting_in_degrees_is_refused() {
        assert!(refusal(&under_wildcard("imu.rpy: [180, 0, 0]")).contains("in radians"));
    }

    #[test]
    fn every_way_to_name_the_node() {
        let body = "{ros__parameters: {range: {sigma: 2}}}";
        for node in ["/**", "slam_node", "/slam_node", "/uav/slam_node", "/**/slam_node", "/*"] {
            let text = format!("ekf: {{ros__parameters: {{a: [{{b: 1}}]}}}}\n{node}: {body}");
            assert_eq!(Config::from_yaml(&text).unwrap().range.sigma_m.value, 2.0, "{node}");
        }
        let nested = Config::from_yaml(&format!("uav: {{slam_node: {body}}}")).unwrap();
        assert_eq!(nested.range.sigma_m.value, 2.0);
        let text = format!("{}slam_node: {body}", under_wildcard("range.sigma: 1\nfrequency: 7"));
        let both = Config::from_yaml(&text).unwrap();
        assert_eq!((both.range.sigma_m.value, both.timing.frequency_hz), (2.0, 7.0));
        assert!(refusal(&format!("/a/**: {body}\n/b/**: {body}")).contains("`/a` and `/b`"));
    }

    #[test]
    fn a_file_with_nothing_for_us_is_refused() {
        assert!(refusal("ekf: {ros__parameters: {a: 1}}").contains("such as `ekf`"));
        assert!(refusal("range:\n  sigma: 1").starts_with("line 2: `range.sigma` must stand"));
        assert!(refusal("/**:\n  ros_parameters:\n    a: 1").contains("ros__parameters"));
        assert!(refusal("ros__parameters: {a: 1}").contains("must stand under"));
        assert!(refusal("").contains("no parameters"));
        assert!(refusal("just some words").contains("ros__parameters"));
    }

    #[test]
    fn empty_sections_and_groups_leave_the_defaults() {
        for text in ["/**: {ros__parameters: {}}", "/**:\n  ros__parameters:"] {
            assert_eq!(Config::from_yaml(text).unwrap(), Config::default());
        }
        assert_eq!(Config::from_yaml(&under_wildcard("anchors:\nrange:")), Ok(Config::default()));
        assert!(refusal(&under_wildcard("range.sigma:")).contains("expected a number"));
        assert!(refusal(&under_wildcard("range.sigmo:")).contains("`range.sigma`"));
    }

    #[test]
    fn ids_stay_as_they_were_written() {
        let ids = ["007", "0x1A", "1.50", "18446744073709551615", "1e3", "null", "true"];
        let lines = ids.map(|id| format!("\n  {id}: [1, 2, 3]")).concat();
        let config = Config::from_yaml(&under_wildcard(&format!("anchors:{lines}"))).unwrap();
        assert!(config.site.anchors_m.keys().map(|id| &**id).eq(ids));
    }

    #[test]
    fn errors_name_their_line_and_key() {
        let typo = refusal(&under_wildcard("dimensions: 2\nrange:\n  sigmaa: 1"));
        assert!(typo.starts_with("line 5: unknown key `range.sigmaa`"), "{typo}");
        let twice = refusal(&under_wildcard("anchors:\n  a: [0, 0, 0]\n  a: [1, 0, 0]"));
        assert_eq!(twice, "line 5: `anchors.a` is given twice");
        assert!(refusal(&under_wildcard("dimensions:\u{a0}2")).contains("a plain space"));
        assert!(refusal("/**:\n\tros__parameters:").contains("line 2"));
    }

    #[test]
    fn overrides_take_text_as_typed_and_the_rest_as_yaml() {
        let mut config = Config::default();
        for text in ["nodes[].dis", "/uwb/{from}/{to}", "{from}", "007", "a: b #c", "true", ""] {
            config.set("map.load", text).unwrap();
            assert_eq!(config.input.map_to_load, text);
        }
        config.set("map.load", "'a b'").unwrap();
        config.set("anchors", "{0x1A: [1, 2, 3e-1]}").unwrap();
        config.set("prefilter.gate", "off").unwrap();
        assert_eq!((&*config.input.map_to_load, config.range.gate), ("a b", false));
        assert_eq!(config.site.anchors_m["0x1A"].z, 0.3);
        assert!(matches!(config.set("rang.max", "1"), Err(ConfigError::UnknownKey { .. })));
        assert!(matches!(config.set("range.max", "[1"), Err(ConfigError::BadValue { .. })));
    }

    #[test]
    fn depth_and_expansion_are_limited() {
        assert!(refusal(&"[".repeat(1_000_000)).contains("limit of 64 levels"));
        assert!(refusal(&"- ".repeat(1000)).contains("limit of 64 levels"));
        let (wide, repeats) = ("0,".repeat(2000), "*a,".repeat(2000));
        let bomb = format!("other: {{ros__parameters: {{a: &a [{wide}], b: [{repeats}]}}}}");
        assert!(refusal(&bomb).contains("limit of 2000000 values"));
    }

    proptest! {
        #![proptest_config(crate::io::log::fuzz::seeded(500))]

        #[test]
        fn a_parameter_file_never_panics(text in r"([-:,\[\]{}&*!'#. \n1é]|range|sigma|anchors){0,30}") {
            let _ = Config::from_yaml(&under_wildcard(&text));
            let _ = Config::default().set("anchors", &text);
        }
    }
}

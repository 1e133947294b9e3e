use serde_json::{Value, json};

use super::*;

fn driver(settings: &[(&str, &str)]) -> Result<Driver, ConfigError> {
    let mut config = Config::default();
    for (key, value) in settings {
        let prefix = if key.contains('.') { "" } else { "input.ranges." };
        config.set(&format!("{prefix}{key}"), value)?;
    }
    Driver::new(&config)
}

/// Each range as `time from to range variance`.
fn read(settings: &[(&str, &str)], topic: &str, message: &Value) -> anyhow::Result<Vec<String>> {
    let ranges = driver(settings)?.reader(topic, "kit/msg/Report")?.read(message, 9.0)?;
    let shown = ranges
        .iter()
        .map(|it| format!("{} {} {} {} {}", it.time_s, it.from, it.to, it.range_m, it.variance_m2));
    Ok(shown.collect())
}

#[test]
fn a_single_range_with_a_header_and_wide_ids() {
    let message = json!({
        "header": {"stamp": {"sec": 4, "nanosec": 500_000_000}},
        "a": u64::MAX, "b": "0x1A", "mm": 2500, "noise": 10_000.0,
    });
    let mut settings =
        vec![("range", "mm"), ("from", "a"), ("to", "b"), ("variance", "noise"), ("unit", "mm")];
    assert_eq!(
        read(&settings, "/uwb", &message).unwrap(),
        ["4.5 18446744073709551615 0x1A 2.5 0.01"]
    );
    settings.push(("stamp", "arrival"));
    assert!(read(&settings, "/uwb", &message).unwrap()[0].starts_with("9 "));
}

#[test]
fn arrays_side_by_side_nested_and_by_index() {
    let parallel = json!({"ids": [7.0, 10.0], "cm": [150, null]});
    let settings = [("range", "cm[]"), ("to", "ids[]"), ("unit", "cm")];
    assert_eq!(read(&settings, "/", &parallel).unwrap(), ["9 robot 7 1.5 0", "9 robot 10 NaN 0"]);
    assert!(read(&settings, "/", &json!({"ids": [7], "cm": [1, 2]})).is_err());

    let nested = json!({"tags": [{"id": 1, "d": [0, 3]}, {"id": 2, "d": [4]}]});
    let settings = [("range", "tags[].d[]"), ("from", "tags[].id"), ("valid", "tags[].d[]")];
    assert_eq!(read(&settings, "/", &nested).unwrap(), ["9 1 1 3 0", "9 2 0 4 0"]);

    let packed = [("range", "data[1]"), ("to", "data[0]"), ("tags.T5", "[0, 0, 0]")];
    assert_eq!(read(&packed, "/", &json!({"data": [20.0, 6.5]})).unwrap(), ["9 T5 20 6.5 0"]);
}

#[test]
fn ids_from_the_topic() {
    let settings = [("range", "range"), ("topic", "uwb/n_{from}_to_{to}/d")];
    let ranges = read(&settings, "/uav/uwb/n_a_1_to_b/d", &json!({"range": 2})).unwrap();
    assert_eq!(ranges, ["9 a_1 b 2 0"]);
    let driver = driver(&settings).unwrap();
    assert_eq!(driver.family("/uav/uwb/n_1_to_2/d", "").unwrap(), "/uav/uwb/n_{from}_to_{to}/d");
    for other in ["/myuwb/n_1_to_2/d", "/uwb/n_1/x_to_2/d", "/uwb/n__to_2/d", "/uwb/n_1_to_2/d/raw"]
    {
        assert_eq!(driver.family(other, ""), None, "{other}");
    }
}

#[test]
fn types_that_need_no_settings() {
    let driver = driver(&[]).unwrap();
    for known in [OWN_TYPE, "range_msgs/msg/P2PRange", "nlink_ros2/msg/LinktrackNodeframe3"] {
        assert!(driver.family("/x", known).is_some() && driver.reader("/x", known).is_ok());
    }
    assert!([GENERIC_TYPE, "kit/msg/Range"].iter().all(|it| driver.family("/x", it).is_none()));
}

#[test]
fn every_shipped_file_has_a_name() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/drivers")).unwrap();
    for file in folder {
        let path = file.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        assert!(driver(&[("driver", name)]).unwrap().message_type().is_some());
    }
}

#[test]
fn bad_settings_name_their_key() {
    let refusal = |settings: &[_]| read(settings, "/", &json!({})).unwrap_err().to_string();
    assert!(refusal(&[("range", "nodes[.dis")]).contains("input.ranges.range"));
    assert!(refusal(&[("range", "d"), ("to", "ids[]")]).contains("more []"));
    assert!(refusal(&[("range", "d")]).contains("input.ranges.to"));
    assert!(refusal(&[("topic", "/uwb/{id}")]).contains("input.ranges.topic"));
    assert!(refusal(&[("driver", "nooploop")]).contains("nooploop_nodeframe2"));
    assert!(refusal(&[("range", "d[]")]).contains("no `d[]`"));
    let two_tags = [("range", "d[]"), ("tags.a", "[0, 0, 0]"), ("tags.b", "[0, 1, 0]")];
    assert!(refusal(&two_tags).contains("input.ranges.from"));
}

#[test]
fn a_slice_leaves_out_a_status_word() {
    let message = json!({"data": [255, 4, 5], "ids": [0, 7, 8]});
    let ranges = |settings: &[_]| read(settings, "/", &message).unwrap();
    assert_eq!(ranges(&[("range", "data[1:]")]), ["9 robot 1 4 0", "9 robot 2 5 0"]);
    assert_eq!(ranges(&[("range", "data[1:2]"), ("to", "ids[]")]), ["9 robot 7 4 0"]);
    assert_eq!(ranges(&[("range", "data[2:9]"), ("to", "ids[1:]")]), ["9 robot 7 5 0"]);
    assert!(read(&[("range", "data[2:1]")], "/", &message).is_err());
}

#[test]
fn valid_takes_a_flag_its_opposite_or_a_comparison() {
    let message = json!({"d": [1, 2, 3], "nlos": [false, true, false], "rssi": [-90, -80, -70]});
    for (valid, kept) in [
        ("nlos[]", "1"),
        ("not nlos[]", "02"),
        ("!nlos[]", "02"),
        ("rssi[] != -80", "02"),
        ("rssi[]==-80", "1"),
        ("rssi[] >= -80", "12"),
        ("rssi[] < -80", "0"),
    ] {
        let ranges = read(&[("range", "d[]"), ("valid", valid)], "/", &message).unwrap();
        assert_eq!(ranges.iter().map(|it| &it[8..9]).collect::<String>(), kept, "{valid}");
    }
    assert!(read(&[("range", "d[]"), ("valid", "rssi[] > weak")], "/", &message).is_err());
}

#[test]
fn the_time_may_be_a_field_of_the_drivers_own() {
    let settings = [("range", "d[]"), ("time", "system_time"), ("time_unit", "ms")];
    let ranges = read(&settings, "/", &json!({"d": [4], "system_time": 1500})).unwrap();
    assert_eq!(ranges, ["1.5 robot 0 4 0"]);
}

#[test]
fn mrpts_unknown_beacon_is_left_out() {
    let message = json!({"sensed_data": [{"id": -1, "range": 3}, {"id": 0, "range": 4}]});
    assert_eq!(read(&[("driver", "mrpt_beacon")], "/", &message).unwrap(), ["9 robot 0 4 0"]);
}

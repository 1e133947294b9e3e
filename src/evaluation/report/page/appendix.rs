//! What is looked up: the calibration, the counters, the settings and the page's own words.

use super::Page;
use super::words::{natural, reason};
use crate::evaluation::report::plot::{Document, rounded};
use crate::io::log::Notes;
use crate::pipeline::Status;
use crate::types::estimate::Calibration;

/// A large site's anchors would bury its other settings.
const MAX_SETTINGS_OF_A_GROUP: usize = 40;

const TERMS: [(&str, &str); 12] = [
    ("Pose", "The vehicle's position and attitude at one moment."),
    (
        "Tag, anchor, beacon",
        "A tag is a radio on the vehicle. An anchor is a fixed radio whose place was given, and a \
         beacon is one whose place is found in flight.",
    ),
    (
        "Hypothesis, ambiguous, verified",
        "A hypothesis is one place where a beacon may be. The beacon is ambiguous while several \
         places fit its ranges, and verified once only one does.",
    ),
    (
        "Starting, tracking, degraded, lost",
        "A pose is starting until it can first be used, tracking while the inputs agree, degraded \
         while it does without one of them, and lost when nothing confirms it. Tracking and \
         degraded poses are usable.",
    ),
    ("Bound", "The largest error that a usable pose should have, horizontally or vertically."),
    (
        "σ (sigma)",
        "The estimator's own figure for its usual error: one standard deviation. An error should \
         seldom pass 3σ. A beacon's σ is that of its three axes together.",
    ),
    (
        "Live, smoothed",
        "The live result is what the vehicle would have known at the time. The smoothed one, from \
         --smooth, is worked out afterwards from the whole flight.",
    ),
    (
        "Truth, error, RMS",
        "The truth is the log's own record of where things were, from a simulator or another instrument. An \
         error is a distance from it, and RMS is the root of the mean of their squares.",
    ),
    (
        "Residual, spread",
        "A residual is a measured range less the predicted one. The spread is a σ of the \
         residuals that wild ones do not move.",
    ),
    (
        "Difference, fix",
        "A range difference (TDoA) says how much further one radio is from the vehicle than another. \
         A fix is a place from a satellite receiver (GNSS).",
    ),
    ("Dropout", "A silence of a radio that is much longer than its usual wait between ranges."),
    ("Yaw", "The heading, counted anticlockwise from the map's x axis."),
];

impl Page<'_> {
    pub(super) fn appendix(&self, document: &mut Document, input: &Notes) {
        calibration(document, &self.record.estimate.calibration);
        counts(document, self.status, input);
        self.settings(document, input);
        document.heading("The words on this page");
        document.terms(&TERMS);
    }

    fn settings(&self, document: &mut Document, input: &Notes) {
        let config = self.record.config;
        document.heading("Version and settings");
        document.paragraph(&format!(
            "Made by ro_slam {} with the method {}. Time zero is the stamp {:.3} s.",
            env!("CARGO_PKG_VERSION"),
            config.methods.name,
            self.times.start_s,
        ));
        for (name, sources) in &input.sources {
            document.paragraph(&format!("Source of {name}: {}", super::words::listed(sources)));
        }
        let mut given: Vec<_> = config.given.0.iter().collect();
        given.sort_by_cached_key(|(key, _)| natural(key));
        let mut rows = Vec::new();
        for group in given.chunk_by(|a, b| a.0.split('.').next() == b.0.split('.').next()) {
            let (shown, more) = group.split_at(group.len().min(MAX_SETTINGS_OF_A_GROUP));
            rows.extend(shown.iter().map(|(key, value)| vec![(*key).clone(), value.to_string()]));
            if !more.is_empty() {
                rows.push(vec![format!("and {} more of these", more.len()), String::new()]);
            }
        }
        document.paragraph("Every setting that is not listed here had its default.");
        document.table(&["setting", "value"], 2, &rows);
    }
}

fn calibration(document: &mut Document, calibration: &Calibration) {
    let common = [
        ("range scale", calibration.range_scale),
        ("range offset (m)", calibration.range_offset_m),
        ("range latency (s)", calibration.range_latency_s),
        ("offset gained as the tag warms (m)", calibration.range_warm_up_m),
        ("antenna pattern, cosine term (m)", calibration.antenna_pattern_m.map(|it| it[0])),
        ("antenna pattern, sine term (m)", calibration.antenna_pattern_m.map(|it| it[1])),
        ("IMU latency (s)", calibration.imu_latency_s),
        ("odometry scale", calibration.odometry_scale),
        ("yaw-rate bias (rad/s)", calibration.yaw_rate_bias_rad_s),
        ("altimeter bias (m)", calibration.altimeter_bias_m),
    ];
    let common = common.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
    let radios = [("tag", &calibration.tags_m), ("anchor", &calibration.anchors_m)];
    let radios = radios.into_iter().flat_map(|(kind, all)| all.iter().map(move |it| (kind, it)));
    let by_radio = radios.flat_map(|(kind, (id, place_m))| {
        ["x", "y", "z"]
            .iter()
            .zip(place_m)
            .map(move |(axis, it)| (format!("{axis} of {kind} {id} (m)"), *it))
    });
    let estimated = common
        .chain(by_radio)
        .map(|(name, it)| vec![name, rounded(it.value, 4), rounded(it.sigma, 4)]);
    let correlated = calibration.correlated_range_error_m.map(|sigma_m| {
        vec!["lasting part of the range error (m)".to_owned(), rounded(sigma_m, 4), String::new()]
    });
    let rows: Vec<Vec<String>> = estimated.chain(correlated).collect();
    if !rows.is_empty() {
        document.heading("Calibration");
        document.paragraph(
            "A radio reads the distance times the scale, plus the offset, and is late by the \
             latency. A bias is a sensor's steady error.",
        );
        document.table(&["quantity", "value", "σ"], 1, &rows);
    }
    let noise = calibration.noise.iter();
    let rows: Vec<Vec<String>> =
        noise.map(|(name, sigma)| vec![noise_label(name), rounded(*sigma, 4)]).collect();
    if !rows.is_empty() {
        document.heading("Noise, as learned or stated");
        document.paragraph(
            "White noise is new in every range. Multipath comes from reflections, and lasts while \
             the vehicle moves by its length. A size per √s is a drift: it is reached in one \
             second, and doubles in four.",
        );
        document.table(&["source", "size"], 1, &rows);
    }
}

/// From `odometry_yaw_rad_sqrt_s` to `odometry yaw (rad/√s)`.
fn noise_label(name: &str) -> String {
    let units =
        [("_m_s_sqrt_s", "m/s/√s"), ("_rad_sqrt_s", "rad/√s"), ("_m_sqrt_s", "m/√s"), ("_m", "m")];
    let split = units.iter().find_map(|(suffix, unit)| Some((name.strip_suffix(suffix)?, unit)));
    split.map_or(name.to_owned(), |(words, unit)| format!("{} ({unit})", words.replace('_', " ")))
}

fn counts(document: &mut Document, status: &Status, input: &Notes) {
    document.heading("Measurements");
    let received = status.received.iter().filter(|(_, count)| **count > 0);
    let rows = received.map(|(name, count)| {
        let used = status.used.get(name).unwrap_or(&0);
        vec![(*name).to_owned(), count.to_string(), used.to_string()]
    });
    document.table(&["input", "received", "used"], 1, &rows.collect::<Vec<_>>());
    let groups = [
        ("skipped in the log", &input.skipped),
        ("rejected", &status.rejected),
        ("event", &status.events),
    ];
    for (group, counts) in groups {
        let counted = counts.iter().filter(|(_, count)| **count > 0);
        let rows =
            counted.map(|(key, count)| vec![count.to_string(), (*key).to_owned(), reason(key)]);
        document.table(&["count", group, "meaning"], 3, &rows.collect::<Vec<_>>());
    }
}

//! `map.yaml`: the beacons of a site, kept for a later flight.

mod georeference;
mod memory;
mod origin;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nalgebra::{Matrix3, Vector3};
use serde::Deserialize;

use super::text::read_text_up_to;
use crate::site::merge::MAX_PIECES;
use crate::types::config::{MAX_ID_BYTES, is_valid_id};
use crate::types::estimate::{Beacon, BeaconState, Hypothesis};
use crate::types::memory::{MAX_MAP_BEACONS, SavedMap};
use crate::types::yaml;

const VERSION: u64 = 3;
/// That of a map with no place on the Earth, which older releases must still open.
const UNPLACED_VERSION: u64 = 2;
/// For each beacon. A file keeps the heaviest; the covariance still covers the rest.
const MAX_HYPOTHESES: usize = 64;
const MAX_COORDINATE_M: f64 = 1e9;
const MAX_FILE_BYTES: u64 = 128 << 20;

#[derive(Deserialize)]
struct Header {
    version: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MapFile {
    /// A piece has none.
    version: Option<u64>,
    #[serde(default)]
    flights: Vec<origin::FlightEntry>,
    #[serde(default)]
    handed: bool,
    georeference: Option<georeference::GeoreferenceEntry>,
    #[serde(default)]
    pieces: Vec<MapFile>,
    #[serde(default)]
    noise: BTreeMap<String, f64>,
    #[serde(default)]
    calibration: Vec<memory::CalibrationEntry>,
    beacons: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    id: String,
    state: String,
    position: [f64; 3],
    covariance: [f64; 9],
    #[serde(default)]
    hypotheses: Vec<Alternative>,
    #[serde(default)]
    shared: Vec<Vec<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Alternative {
    position: [f64; 3],
    weight: f64,
}

/// Replaces `path` in one step, and waits for the disk: a vehicle's power is often just cut.
#[cfg(any(test, feature = "ros"))]
pub(crate) fn save(path: &Path, map: &SavedMap) -> Result<()> {
    super::atomic::write_durably(path, to_readable_text(map)?)
}

pub(crate) fn load(path: &Path) -> Result<SavedMap> {
    from_text(&read_text_up_to(path, MAX_FILE_BYTES)?).with_context(|| path.display().to_string())
}

/// Refuses a map that could not be loaded again.
pub(super) fn to_readable_text(map: &SavedMap) -> Result<String> {
    let text = to_text(map);
    ensure!(
        map.beacons.len() <= MAX_MAP_BEACONS && text.len() as u64 <= MAX_FILE_BYTES,
        "the map is over the limit of {MAX_MAP_BEACONS} beacons or {} MiB",
        MAX_FILE_BYTES >> 20
    );
    Ok(text)
}

pub(crate) fn to_text(map: &SavedMap) -> String {
    let is_placed = map.pieces.iter().chain([map]).any(|it| it.georeference.is_some());
    let version = if is_placed { VERSION } else { UNPLACED_VERSION };
    let mut text = format!(
        "# A ro_slam map. Positions are in metres; covariances are in square metres, row by row.\n\
         version: {version}\n"
    );
    write_map(&mut text, map).expect("writing to a string cannot fail");
    text
}

fn write_map(text: &mut String, map: &SavedMap) -> std::fmt::Result {
    let SavedMap { beacons, memory, origin, georeference, pieces } = map;
    origin::write(text, origin)?;
    georeference.iter().try_for_each(|it| georeference::write(text, it))?;
    writeln!(text, "beacons:{}", if beacons.is_empty() { " []" } else { "" })?;
    for beacon in beacons {
        write_entry(text, beacon)?;
        memory.shared_m.get(&beacon.id).iter().try_for_each(|it| memory::write_shared(text, it))?;
    }
    memory::write(text, memory)?;
    for (index, piece) in pieces.iter().enumerate() {
        let mut lines = String::new();
        write_map(&mut lines, piece)?;
        text.push_str(if index == 0 { "pieces:\n" } else { "" });
        for (number, line) in lines.lines().enumerate() {
            writeln!(text, "  {} {line}", if number == 0 { '-' } else { ' ' })?;
        }
    }
    Ok(())
}

fn write_entry(text: &mut String, beacon: &Beacon) -> std::fmt::Result {
    writeln!(text, "  - id: {}", yaml::quoted(&beacon.id))?;
    writeln!(text, "    state: {}", beacon.state.name())?;
    writeln!(text, "    position: {}", list(beacon.position_m.as_slice()))?;
    writeln!(text, "    covariance: {}", list(beacon.covariance_m2.transpose().as_slice()))?;
    if beacon.hypotheses.len() > 1 {
        let mut heaviest = beacon.hypotheses.clone();
        heaviest.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        writeln!(text, "    hypotheses:")?;
        for Hypothesis { position_m, weight } in heaviest.iter().take(MAX_HYPOTHESES) {
            let (position, weight) = (list(position_m.as_slice()), yaml::float(*weight));
            writeln!(text, "      - {{position: {position}, weight: {weight}}}")?;
        }
    }
    Ok(())
}

fn list(numbers: &[f64]) -> String {
    let numbers: Vec<String> = numbers.iter().map(|number| yaml::float(*number)).collect();
    format!("[{}]", numbers.join(", "))
}

pub(crate) fn from_text(text: &str) -> Result<SavedMap> {
    // The parser needs many times a text's size, so the beacons are counted first. Each has one state.
    let listed = text.split("pieces:").next().unwrap_or(text).matches("state:").count();
    ensure!(listed <= MAX_MAP_BEACONS, "more than the limit of {MAX_MAP_BEACONS} beacons");
    // The version comes first, since a later format may differ in every other way.
    let file = yaml::from_str::<MapFile>(text);
    let version = match &file {
        Ok(file) => file.version,
        Err(_) => yaml::from_str::<Header>(text).context("not a ro_slam map")?.version,
    };
    match version {
        Some(1..=VERSION) => {}
        Some(newer) if newer > VERSION => bail!(
            "the map has format version {newer}, and this ro_slam reads up to version {VERSION}; \
             use a newer ro_slam"
        ),
        _ => bail!("not a ro_slam map: it lacks `version: {UNPLACED_VERSION}`"),
    }
    checked(file?)
}

fn checked_piece(piece: MapFile) -> Result<SavedMap> {
    ensure!(piece.pieces.is_empty(), "a piece has no pieces of its own");
    ensure!(!piece.flights.is_empty(), "a piece must name its `flights`");
    checked(piece)
}

fn checked(file: MapFile) -> Result<SavedMap> {
    let MapFile {
        noise, calibration, beacons: entries, flights, handed, georeference, pieces, ..
    } = file;
    let origin = origin::read(&flights, handed)?;
    ensure!(pieces.len() <= MAX_PIECES, "more than the limit of {MAX_PIECES} pieces");
    let pieces = (pieces.into_iter().enumerate())
        .map(|(index, piece)| checked_piece(piece).with_context(|| format!("pieces[{index}]")))
        .collect::<Result<_>>()?;
    let mut memory = memory::read(noise, &calibration)?;
    ensure!(entries.len() <= MAX_MAP_BEACONS, "more than the limit of {MAX_MAP_BEACONS} beacons");
    let mut ids = BTreeSet::new();
    let checked = entries.iter().enumerate().map(|(index, entry)| {
        ensure!(
            is_valid_id(&entry.id),
            "beacons[{index}]: an id has 1 to {MAX_ID_BYTES} bytes and no control characters"
        );
        ensure!(ids.insert(&entry.id), "beacon `{}` is listed twice", entry.id);
        let in_beacon = || format!("beacon `{}`", entry.id);
        if !entry.shared.is_empty() {
            memory.shared_m.insert(
                entry.id.as_str().into(),
                memory::shared(&entry.shared, 3).with_context(in_beacon)?,
            );
        }
        entry.to_beacon().with_context(in_beacon)
    });
    Ok(SavedMap {
        beacons: checked.collect::<Result<_>>()?,
        memory,
        origin,
        georeference: georeference.map(georeference::read).transpose()?,
        pieces,
    })
}

impl Entry {
    fn to_beacon(&self) -> Result<Beacon> {
        let states = [BeaconState::Anchor, BeaconState::Ambiguous, BeaconState::Verified];
        let Some(state) = states.into_iter().find(|state| state.name() == self.state) else {
            bail!("`state` must be anchor, ambiguous or verified, found {:?}", self.state);
        };
        let (position_m, covariance_m2) = (point(self.position)?, covariance(&self.covariance)?);
        let mut beacon = Beacon::at(self.id.as_str().into(), state, position_m, covariance_m2);
        if !self.hypotheses.is_empty() {
            beacon.hypotheses = hypotheses(&self.hypotheses)?;
        }
        Ok(beacon)
    }
}

fn point(coordinates_m: [f64; 3]) -> Result<Vector3<f64>> {
    let sane = coordinates_m.iter().all(|coordinate| coordinate.abs() <= MAX_COORDINATE_M);
    ensure!(sane, "`position` must hold finite numbers within ±{MAX_COORDINATE_M:e}");
    Ok(coordinates_m.into())
}

fn covariance(rows: &[f64; 9]) -> Result<Matrix3<f64>> {
    let sane = rows.iter().all(|entry| entry.abs() <= MAX_COORDINATE_M.powi(2));
    ensure!(sane, "`covariance` must hold finite numbers");
    let matrix = Matrix3::from_row_slice(rows);
    // Anchors and planar maps have zeros on the diagonal, and people round when they edit.
    let slack = 1e-6 * matrix.amax() + f64::MIN_POSITIVE;
    ensure!((matrix - matrix.transpose()).amax() <= slack, "`covariance` is not symmetric");
    let definite = (matrix + Matrix3::identity() * slack).cholesky().is_some();
    ensure!(definite, "`covariance` is not positive semi-definite");
    Ok(matrix)
}

fn hypotheses(alternatives: &[Alternative]) -> Result<Vec<Hypothesis>> {
    ensure!(
        alternatives.len() <= MAX_HYPOTHESES,
        "more than the limit of {MAX_HYPOTHESES} hypotheses"
    );
    let total: f64 = alternatives.iter().map(|alternative| alternative.weight).sum();
    let sane =
        alternatives.iter().all(|alternative| alternative.weight >= 0.0) && total.is_normal();
    ensure!(sane, "each `weight` must be finite and not negative, and one must be above zero");
    // Weights that sum to one keep their last digits.
    let total = if (total - 1.0).abs() < 1e-12 { 1.0 } else { total };
    let normalised = alternatives.iter().map(|alternative| {
        Ok(Hypothesis {
            position_m: point(alternative.position)?,
            weight: alternative.weight / total,
        })
    });
    normalised.collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::io::log::read_text;

    fn version_1() -> String {
        read_text(&Path::new(env!("CARGO_MANIFEST_DIR")).join("test/data/map_v1.yaml")).unwrap()
    }

    #[test]
    fn version_1_still_opens() {
        let saved = from_text(&version_1()).unwrap();
        let map = &saved.beacons;
        assert_eq!((&*map[0].id, map[0].state), ("007", BeaconState::Anchor));
        assert_eq!((map[1].position_m.x, map[1].covariance_m2.m23), (10.25, -1e-5));
        assert_eq!((map[2].hypotheses[1].position_m.z, map[2].hypotheses[1].weight), (-1.0, 0.25));
        let folder = tempfile::tempdir().unwrap();
        save(&folder.path().join("map.yaml"), &saved).unwrap();
        assert_eq!(load(&folder.path().join("map.yaml")).unwrap(), saved);
    }

    /// Of a short flight with everything estimated.
    fn version_2() -> SavedMap {
        let scenario = crate::sim::Scenario::load(
            "field",
            &["matched=false", "duration=30", "beacons.count=3"],
        )
        .unwrap();
        let mut pipeline = crate::Pipeline::new(&scenario.config().unwrap()).unwrap();
        scenario.measurements(0).for_each(|measurement| pipeline.push(measurement));
        pipeline.saved_map()
    }

    #[test]
    fn version_2_keeps_the_noise_the_calibration_and_the_shared_errors() {
        let (saved, text) = (version_2(), to_text(&version_2()));
        assert!(
            saved.memory.calibration.len() > 5
                && saved.memory.shared_m.len() == 3
                && saved.memory.noise.len() > 3
        );
        assert_eq!(from_text(&text).unwrap().memory, saved.memory);
        for (old, new, cause) in [
            ("name: range_offset", "name: offset", "calibration `offset`: no such"),
            ("    id: \"A1\"\n    value", "    value", "needs a valid `id`"),
            ("range_white_m: ", "range_white_m: -", "noise `range_white_m`"),
            ("      - [", "      - [.nan, ", "`shared` must hold finite"),
        ] {
            let refusal = format!("{:#}", from_text(&text.replace(old, new)).unwrap_err());
            assert!(refusal.contains(cause), "{refusal}");
        }
    }

    #[test]
    fn only_a_map_on_the_earth_needs_version_3_and_it_keeps_every_digit() {
        let mut map = from_text(&version_1()).unwrap();
        assert!(map.georeference.is_none() && to_text(&map).contains("version: 2\n"));
        let root = nalgebra::Matrix4::from_fn(|row, column| 1.0 / (1 + row + 3 * column) as f64);
        let origin = crate::Geodetic::at([-33.856_784_412_3, 151.215_296_7, 22.5]);
        let covariance = root * root.transpose();
        map.georeference = Some(crate::Georeference { origin, yaw_rad: -2.5, covariance });
        let text = to_text(&map);
        assert!(text.contains("version: 3\n") && from_text(&text).unwrap() == map);
        for (old, new, cause) in [
            ("origin: [-33.", "origin: [-133.", "georeference: `origin`"),
            ("yaw: -2.5", "yaw: 143", "georeference: `yaw`"),
            ("\n  covariance: [", "\n  covariance: [-", "georeference: `covariance`"),
        ] {
            let refusal = format!("{:#}", from_text(&text.replace(old, new)).unwrap_err());
            assert!(refusal.contains(cause), "{refusal}");
        }
    }

    #[test]
    fn a_bad_map_is_refused_with_its_cause() {
        for (old, new, cause) in [
            ("version: 1\nbeacons", "version: 4\nnodes", "use a newer ro_slam"),
            ("version: 1\n", "", "not a ro_slam map"),
            ("\"b2\"", "b1", "`b1` is listed twice"),
            ("10.25", ".nan", "beacon `b1`: `position`"),
            ("0.09]", "-0.09]", "not positive"),
            ("0.09]", "]", "line 11"),
            ("weight: 0.25", "weight: -1", "`weight`"),
        ] {
            let refusal = format!("{:#}", from_text(&version_1().replace(old, new)).unwrap_err());
            assert!(refusal.contains(cause), "{refusal}");
        }
    }

    proptest! {
        #![proptest_config(crate::io::log::fuzz::seeded(300))]

        #[test]
        fn any_id_and_size_read_back(id in r"[\PC\u{2028}\u{feff}]{1,15}", power in -30..9) {
            let size = 0.7 * 10f64.powi(power);
            let covariance_m2 = Matrix3::identity() * size;
            let map = [Beacon::at(id.into(), BeaconState::Verified, Vector3::repeat(size), covariance_m2)];
            let map = SavedMap::from(&map[..]);
            prop_assert_eq!(from_text(&to_text(&map)).unwrap(), map);
        }

        #[test]
        fn a_mutated_map_never_panics(edits in crate::io::log::fuzz::edits()) {
            let bytes = crate::io::log::fuzz::edited(version_1().as_bytes(), &edits);
            let _ = from_text(&String::from_utf8_lossy(&bytes));
        }
    }
}

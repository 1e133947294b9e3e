//! A column's label, read as the path of a field, whichever tool wrote it.

use anyhow::{Result, bail};

const UNIT_SUFFIXES: [&str; 12] =
    ["s", "sec", "ms", "us", "usec", "ns", "m", "cm", "mm", "m2", "deg", "rad"];

#[derive(Clone, Debug)]
pub(super) struct Label {
    /// As it was written.
    pub text: String,
    /// `/nodes/0/dis` for `field.nodes[0].dis`.
    pub path: String,
    /// The path without its unit.
    pub stem: String,
    /// As in `range [mm]`, `range (mm)` or `range_mm`; empty where the label has none.
    pub unit: String,
}

impl Label {
    pub(super) fn new(text: &str) -> Self {
        let bracketed = |open, close| text.strip_suffix(close)?.rsplit_once(open);
        let is_unit = |unit: &str| UNIT_SUFFIXES.iter().any(|it| it.eq_ignore_ascii_case(unit));
        let (name, unit) = (bracketed('[', ']').or(bracketed('(', ')')))
            .filter(|(_, unit)| unit.parse::<usize>().is_err())
            .or(text.rsplit_once('_').filter(|(_, unit)| is_unit(unit)))
            .unwrap_or((text, ""));
        let unit = unit.trim().to_lowercase();
        Self { text: text.to_owned(), path: as_path(text), stem: as_path(name), unit }
    }
}

/// `rostopic` starts a label with `field.`, and PlotJuggler with a topic or with `__`.
pub(super) fn as_path(text: &str) -> String {
    let path = text.trim().replace(['.', '['], "/").replace(']', "").replace(' ', "_");
    let path = path.trim_start_matches(['/', '_']);
    format!("/{}", path.strip_prefix("field/").unwrap_or(path))
}

/// The column with the best of these names. Failing that, the only one whose path ends in one.
pub(super) fn find(labels: &[Label], names: &[&str]) -> Result<Option<usize>> {
    let by_ending = |name: &&str| match fitting(labels, name, |path, end| path.ends_with(end))[..] {
        [only] => Some(only),
        _ => None,
    };
    Ok(find_whole(labels, names)?.or_else(|| names.iter().find_map(by_ending)))
}

pub(super) fn find_whole(labels: &[Label], names: &[&str]) -> Result<Option<usize>> {
    for name in names {
        match fitting(labels, name, |path, name| path == name)[..] {
            [] => {}
            [only] => return Ok(Some(only)),
            _ => bail!("two columns are named `{name}`"),
        }
    }
    Ok(None)
}

/// `time` beside `time_ns` is no clash: labels with a unit count only where none is without.
fn fitting(labels: &[Label], name: &str, fits: fn(&str, &str) -> bool) -> Vec<usize> {
    let name = as_path(name).to_lowercase();
    let by = |part: fn(&Label) -> &str| -> Vec<usize> {
        (0..labels.len()).filter(|&at| fits(&part(&labels[at]).to_lowercase(), &name)).collect()
    };
    Some(by(|it| &it.path)).filter(|found| !found.is_empty()).unwrap_or_else(|| by(|it| &it.stem))
}

/// Our name for a column, and then those that others give it.
pub(super) fn spellings(name: &'static str) -> Vec<&'static str> {
    let others = match name {
        "time" => "timestamp stamp t t_tdoa time_stamp time_boot sec secs seconds",
        "from" => "from_id source_id source src requester_id initiator_id initiator tag_id tag",
        "to" => {
            "to_id destination_id destination dst responder_id responder anchor_id anchor \
             beacon_id beacon node_id node id"
        }
        "range" => "distance dist dis",
        "a" => "a_id id_a ida anchor_a anchor_id_a reference_id reference ref",
        "b" => "b_id id_b idb anchor_b anchor_id_b",
        "difference" => crate::io::log::tdoa::SPELLINGS,
        "latitude" => "lat",
        "longitude" => "lon lng long",
        "ellipsoid_height" => "ellipsoidal_height alt_ellipsoid altitude_ellipsoid hae",
        "horizontal_sigma" => "horizontal_accuracy h_acc hacc",
        "vertical_sigma" => "vertical_accuracy v_acc vacc",
        "position_covariance.0" => "position_covariance0",
        "position_covariance.4" => "position_covariance4",
        "position_covariance.8" => "position_covariance8",
        "altitude" => "alt height z",
        "x" => "tx px pos_x position.x translation.x",
        "y" => "ty py pos_y position.y translation.y",
        "z" => "tz pz pos_z position.z translation.z",
        "qx" => "q_x orientation.x rotation.x",
        "qy" => "q_y orientation.y rotation.y",
        "qz" => "q_z orientation.z rotation.z",
        "qw" => "q_w orientation.w rotation.w",
        "yaw" => "theta",
        "vx" => "linear.x",
        "vy" => "linear.y",
        "vz" => "linear.z",
        "wx" => "gyro_x angular.x angular_velocity.x",
        "wy" => "gyro_y angular.y angular_velocity.y",
        "wz" => "gyro_z angular.z angular_velocity.z",
        "ax" => "acc_x linear_acceleration.x",
        "ay" => "acc_y linear_acceleration.y",
        "az" => "acc_z linear_acceleration.z",
        _ => "",
    };
    std::iter::once(name).chain(others.split_whitespace()).collect()
}

/// What the names share at both ends, with `{to}` for the rest.
pub(super) fn shared_pattern(names: &[&str]) -> String {
    let Some(first) = names.first() else { return "{to}".to_owned() };
    let marks = || first.match_indices(['_', '-', '/', '.', ' ']).map(|(at, _)| at);
    let mut ends = marks().map(|at| &first[at..]);
    let end = ends.find(|end| names.iter().all(|it| it.ends_with(end))).unwrap_or("");
    let mut starts = marks().filter(|at| at + end.len() < first.len()).map(|at| &first[..=at]);
    let start = starts.rfind(|start| names.iter().all(|it| it.starts_with(start)));
    format!("{}{{to}}{end}", start.unwrap_or(""))
}

/// Says which column gave each quantity, where its label is not our name for it.
pub(super) fn renamed<'a>(
    labels: &[Label],
    found: impl IntoIterator<Item = (&'a str, usize)>,
) -> Vec<String> {
    let found = found.into_iter().map(|(name, column)| (name, &labels[column]));
    let others = found.filter(|(name, label)| !label.stem[1..].eq_ignore_ascii_case(name));
    others.map(|(name, label)| format!("{name} from `{}`", label.text)).collect()
}

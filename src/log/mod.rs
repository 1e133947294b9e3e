//! Logs, bags and map files: everything that touches the disk.

mod atomic;
mod folder_writer;
pub(crate) mod map;
mod parameters;
mod text;
mod truth;

pub(crate) use atomic::write_atomically;
pub(crate) use folder_writer::write_folder;
pub(crate) use parameters::{Override, load_config};
pub(crate) use text::read_text;
pub(crate) use truth::{TruePose, Truth};

// The files of a log folder.
const RANGES_FILE: &str = "ranges.csv";
const ODOMETRY_FILE: &str = "odometry.csv";
const ALTITUDE_FILE: &str = "altitude.csv";
const TRUTH_PATH_FILE: &str = "truth_path.csv";
const TRUTH_BEACONS_FILE: &str = "truth_beacons.csv";
const CONFIG_FILE: &str = "config.yaml";

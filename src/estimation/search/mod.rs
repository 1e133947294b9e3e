//! "Where could it be?": every minimum of a small problem, and a verdict on the alternatives.

mod beacon;
mod bearings;
mod differences;
mod earth;
mod initial_map;
mod layout;
mod motion_check;
mod spheres;
mod vehicle;

pub(crate) use beacon::{Sighting, Verdict, tight_m};
pub(crate) use bearings::{Bearing, tell_handedness};

pub(crate) use differences::pseudoranges_m;
pub(crate) use earth::{FixSample, PathOnEarth};
pub(crate) use initial_map::{Epoch, InitialMap, Survey};
pub(crate) use layout::SensedLayout;
pub(crate) use spheres::{Multilateration, Sphere, only_place};
pub(crate) use vehicle::{Candidate, Clue, Stretch};

//! Logs, bags and map files: everything that touches the disk.

mod atomic;
mod bag;
mod capture;
pub(crate) mod driver;
mod folder;
pub(crate) mod frames;
#[cfg(test)]
pub(crate) mod fuzz;
mod geojson;
mod ids;
mod lookahead;
pub(crate) mod map;
pub(crate) mod message;
pub(crate) mod nav_sat;
mod notes;
pub(crate) mod odometry;
mod parameters;
pub(crate) mod results;
mod sort;
mod source;
mod tdoa;
mod text;
mod thinned;
mod truth;

pub(crate) use atomic::{Draft, Finished, remove_drafts_on_interrupt, write_atomically};
pub(crate) use bag::ResultBag;
pub(crate) use folder::Recording;
pub(crate) use notes::Notes;
pub(crate) use parameters::{Override, load_config};
pub(crate) use source::{Log, Measurements, Source, write_log};
pub(crate) use tdoa::Signs;
pub(crate) use text::read_text;
pub(crate) use thinned::Thinned;
pub(crate) use truth::{TruePose, Truth};

//! ROS messages without ROS: their definitions, and their bytes.

mod decode;
mod idl;
mod library;
mod schema;
#[cfg(test)]
mod tests;

pub(super) use decode::{Decoder, Encoding};
pub(super) use library::{Library, full_name};
pub(super) use schema::Schema;

//! ROS messages without ROS: their definitions, their bytes, and what they mean to us.

mod decode;
mod idl;
mod library;
mod role;
mod schema;
#[cfg(test)]
mod tests;

pub(super) use decode::{Decoder, Encoding};
pub(super) use library::{Library, full_name};
pub(crate) use role::{Content, Role, Translator};
pub(super) use schema::Schema;

//! What is estimated: keys, their values, and where each lies in a covariance.

mod key;
mod layout;
mod values;

pub(crate) use key::{CORE_LEN, Key, MOVING_LEN};
pub(crate) use layout::Layout;
pub(crate) use values::{Core, CoreExt, Jacobian, Values};

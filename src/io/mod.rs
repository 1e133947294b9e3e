//! Files and devices: logs, bags, maps and serial radios.

pub(crate) mod device;
pub(crate) mod log;
pub(crate) mod radio;

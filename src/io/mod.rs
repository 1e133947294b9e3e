//! Files and devices: logs, bags, maps, serial radios, and the messages of ROS.

pub(crate) mod device;
pub(crate) mod log;
pub(crate) mod radio;
pub(crate) mod topics;

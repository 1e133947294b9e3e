//! What the sensors should read and how the vehicle moves, each written once, with its derivatives.
//!
//! The filter, the window, the searches and the limit all evaluate these.

mod alignment;
mod channel;
mod drive;
mod inertial;
mod motion;
mod noise;
mod observation;
mod priors;
mod sensors;
#[cfg(test)]
mod tests;

pub(crate) use alignment::heading_vector;
pub(crate) use channel::{Channel, USUAL_RIGHT};
pub(crate) use drive::{Drive, Sensor, unknown_variance};
pub(crate) use inertial::ImuSums;
pub(crate) use motion::{
    Blend, Disturbance, Inflation, LONGEST_PREDICTION_S, Motion, ODOMETRIC, Reckoning,
    TYPICAL_SPEED_M_S, Transition, Vehicle,
};
pub(crate) use noise::{Noise, RangeNoise, Source, kept, sharing};
pub(crate) use observation::{Observation, Origin};
pub(crate) use priors::{Prior, Priors, SurveyFault};
pub(crate) use sensors::{
    Factor, MIN_DISTANCE_M, Mounting, altitude, calibrate, distance, range, tag_jacobian, tag_m,
    uncalibrate, with_fix_latency,
};

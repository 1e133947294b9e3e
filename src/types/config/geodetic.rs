//! Settings that put the site on the Earth, and those of a satellite receiver.

use std::collections::BTreeMap;

use nalgebra::Vector3;

use super::{Field, Value};
use crate::types::earth::Geodetic;
use crate::types::measurement::NodeId;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct GeodeticSettings {
    /// `frame.geodetic`.
    frame: Option<Geodetic>,
    pub anchors: BTreeMap<NodeId, Geodetic>,
    /// Of the receiver's antenna, in the body frame.
    pub antenna_m: Vector3<f64>,
    /// The horizontal sigma of a fix that brings none. `None` leaves it to be learned.
    pub sigma_m: Option<f64>,
}

impl Value {
    pub(crate) fn geodetic(&self) -> Result<Geodetic, String> {
        self.point().ok().map(|it| Geodetic::at(it.into())).filter(Geodetic::is_valid).ok_or_else(
            || {
                format!(
                    "expected [latitude, longitude, altitude] in degrees and metres, found {self}"
                )
            },
        )
    }
}

impl GeodeticSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        let frame = |value: &Value| value.geodetic().map(Some);
        vec![
            ("frame.geodetic", Field::with(&mut self.frame, frame)),
            ("gnss.position", Field::with(&mut self.antenna_m, Value::point)),
            ("gnss.sigma", Field::with(&mut self.sigma_m, |value| value.positive().map(Some))),
        ]
    }

    pub(crate) fn has_frame(&self) -> bool {
        self.frame.is_some()
    }

    /// That of a map which faces east: `frame.geodetic`, or else the point under the first anchor that is
    /// level with the lowest.
    pub(crate) fn origin(&self) -> Option<Geodetic> {
        self.frame.or_else(|| {
            let altitude_m = self.anchors.values().map(|it| it.altitude_m).reduce(f64::min)?;
            Some(Geodetic { altitude_m, ..*self.anchors.values().next()? })
        })
    }
}

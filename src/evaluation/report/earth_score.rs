//! How far a simulated flight's beacons are from their true places on the Earth.

use super::{mean, nees};
use crate::io::log::Truth;
use crate::sim::GnssModel;
use crate::types::earth::Georeference;
use crate::types::estimate::{Beacon, BeaconState};

/// Each is a mean over the beacons, without the anchors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct EarthScore {
    pub error_m: f64,
    pub horizontal_m: f64,
    pub nees: f64,
}

impl EarthScore {
    /// `None` unless the map has a place and a beacon.
    pub(crate) fn of(
        map: &[Beacon],
        found: Option<Georeference>,
        truth: &Truth,
        model: &GnssModel,
    ) -> Option<Self> {
        let found = found?;
        let error = |beacon: &Beacon| {
            let true_place = model.true_georeference().geodetic(*truth.beacons.get(&beacon.id)?);
            let error_m = true_place.way_to_m(&found.geodetic(beacon.position_m));
            let covariance_m2 = found.covariance_m2(beacon.position_m, &beacon.covariance_m2);
            Some([error_m.norm(), error_m.xy().norm(), nees(error_m, &covariance_m2)])
        };
        let errors = map.iter().filter(|it| it.state != BeaconState::Anchor).filter_map(error);
        let [error_m, horizontal_m, nees] =
            [0, 1, 2].map(|index| mean(errors.clone().map(|it| it[index])));
        Some(Self { error_m: error_m?, horizontal_m: horizontal_m?, nees: nees? })
    }
}

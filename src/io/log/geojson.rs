//! `map.geojson`: the map and the path on the Earth, as RFC 7946 has them.

use nalgebra::Vector3;
use serde_json::{Value, json};

use super::Thinned;
use crate::types::earth::{Geodetic, Georeference};
use crate::types::estimate::Beacon;
use crate::types::integrity::sigmas_m;

/// A longer path is thinned evenly.
const MAX_POSES: usize = 1 << 14;

/// The stretches of a flight whose poses were usable, in the map frame.
pub(super) struct Stretches {
    /// Each with the number of its stretch.
    places_m: Thinned<(u64, Vector3<f64>)>,
    breaks: u64,
}

impl Default for Stretches {
    fn default() -> Self {
        Self { places_m: Thinned::new(MAX_POSES), breaks: 0 }
    }
}

impl Stretches {
    pub(super) fn add(&mut self, position_m: Vector3<f64>, is_usable: bool) {
        if is_usable && position_m.norm().is_finite() {
            self.places_m.offer((self.breaks, position_m));
        } else {
            self.breaks += 1;
        }
    }
}

/// A point for each beacon, and a line for each stretch.
pub(super) fn text(georeference: &Georeference, beacons: &[Beacon], path: &Stretches) -> String {
    let coordinates = |point_m: Vector3<f64>| position(georeference.geodetic(point_m));
    let points = beacons.iter().map(|Beacon { id, state, position_m, covariance_m2, .. }| {
        let [horizontal_m, vertical_m] =
            sigmas_m(&georeference.covariance_m2(*position_m, covariance_m2));
        let properties = json!({
            "name": id,
            "state": state.name(),
            "horizontal_sigma": horizontal_m,
            "vertical_sigma": vertical_m,
        });
        feature("Point", json!(coordinates(*position_m)), properties)
    });
    let stretches = path.places_m.items().chunk_by(|a, b| a.0 == b.0).filter(|it| it.len() > 1);
    let lines = stretches.map(|stretch| {
        let line = Vec::from_iter(stretch.iter().map(|it| coordinates(it.1)));
        feature("LineString", json!(line), json!({"name": "path"}))
    });
    let features = Vec::from_iter(points.chain(lines)).join(",\n");
    format!("{{\"type\":\"FeatureCollection\",\"features\":[\n{features}\n]}}\n")
}

fn feature(kind: &str, coordinates: Value, properties: Value) -> String {
    let geometry = json!({"type": kind, "coordinates": coordinates});
    json!({"type": "Feature", "geometry": geometry, "properties": properties}).to_string()
}

/// The longitude comes first. Each is rounded to about a tenth of a millimetre.
fn position(place: Geodetic) -> [f64; 3] {
    [(place.longitude_deg, 1e9), (place.latitude_deg, 1e9), (place.altitude_m, 1e4)]
        .map(|(number, parts)| (number * parts).round() / parts)
}

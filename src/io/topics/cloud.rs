//! The hypotheses and the path as `sensor_msgs/PointCloud2`, for a viewer that draws no markers.

use nalgebra::Vector3;

use super::map::Trail;
use super::markers::{self, Colour};
use super::{Header, Message};
use crate::types::estimate::{Beacon, BeaconState};

const FIELDS: [&str; 5] = ["x", "y", "z", "weight", "rgb"];
const FIELD_BYTES: usize = 4;
/// `sensor_msgs/PointField`'s constant. By custom, a packed colour is declared as one too.
const FLOAT32: u8 = 7;

pub(crate) fn of_hypotheses(header: Header, map: &[Beacon]) -> Message {
    let ambiguous = map.iter().filter(|it| it.state == BeaconState::Ambiguous).count();
    let most = (markers::MAX_HYPOTHESES / ambiguous.max(1)).max(1);
    let points = map.iter().flat_map(|beacon| {
        let heaviest = markers::heaviest(beacon, most).into_iter();
        heaviest.map(|it| (it.position_m, it.weight, markers::colour_of(beacon.state, it.weight)))
    });
    cloud(header, points.collect())
}

pub(crate) fn of_path(header: Header, trail: &Trail) -> Message {
    cloud(header, trail.poses.iter().map(|it| (it.position_m, 1.0, markers::VEHICLE)).collect())
}

/// Each point has a place and a weight.
fn cloud(header: Header, points: Vec<(Vector3<f64>, f64, Colour)>) -> Message {
    let point_bytes = FIELDS.len() * FIELD_BYTES;
    let message = Message::stamped(header).count(1).count(points.len());
    let message = message.sequence(FIELDS.into_iter().enumerate(), |message, (index, name)| {
        message.text(name).count(index * FIELD_BYTES).byte(FLOAT32).count(1)
    });
    let (is_big_endian, is_dense, all_bytes) = (0, 1, points.len() * point_bytes);
    let message = message.byte(is_big_endian).count(point_bytes).count(all_bytes).count(all_bytes);
    let message = points.into_iter().fold(message, |message, (position_m, weight, colour)| {
        let [red, green, blue, _] = colour.map(|share| (255.0 * share) as u8);
        let message = message.singles(position_m.cast().as_slice()).singles(&[weight as f32]);
        message.aligned([blue, green, red, u8::MAX])
    });
    message.byte(is_dense)
}

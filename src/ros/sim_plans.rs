//! What `slam_node` publishes on `plan`, read back for the simulator to follow.

use anyhow::Result;
use futures::stream::{BoxStream, StreamExt};
use nalgebra::Vector3;
use r2r::nav_msgs::msg::Path;

use super::convert::from_point;

pub(super) type Plans = BoxStream<'static, Vec<Vector3<f64>>>;

/// A path with a place that is not finite is ignored.
pub(super) fn subscribe(node: &mut r2r::Node) -> Result<Plans> {
    let paths = node.subscribe::<Path>("plan", r2r::QosProfile::default().keep_last(1))?;
    let places_m = |path: Path| {
        let finite = |place_m: Vector3<f64>| place_m.norm().is_finite().then_some(place_m);
        let places_m = path.poses.iter().map(|it| finite(from_point(&it.pose.position)));
        std::future::ready(places_m.collect())
    };
    Ok(paths.filter_map(places_m).boxed())
}

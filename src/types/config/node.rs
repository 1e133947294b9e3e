//! Settings that only the node acts on. `replay` accepts them, so that one file serves both.

use super::Field;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NodeSettings {
    pub map_frame: String,
    /// Empty where nothing publishes this frame, so that tf goes straight to `base_link_frame`.
    pub odom_frame: String,
    pub base_link_frame: String,
    pub publish_tf: bool,
    pub use_sim_time: bool,
    /// Poses come from a timer, carried forward to the node's clock.
    pub predict_to_current_time: bool,
    /// Inputs lose nothing on a poor link, but no longer match best-effort publishers.
    pub reliable_inputs: bool,
    /// Of `beacons` and `markers`, by the wall clock.
    pub map_frequency_hz: f64,
    pub max_path_poses: usize,
    pub map_to_save: String,
}

impl Default for NodeSettings {
    fn default() -> Self {
        Self {
            map_frame: "map".to_owned(),
            odom_frame: "odom".to_owned(),
            base_link_frame: "base_link".to_owned(),
            publish_tf: true,
            use_sim_time: false,
            predict_to_current_time: false,
            reliable_inputs: false,
            map_frequency_hz: 5.0,
            max_path_poses: 3000,
            map_to_save: "map.yaml".to_owned(),
        }
    }
}

impl NodeSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![
            ("map_frame", Field::text(&mut self.map_frame)),
            ("odom_frame", Field::text(&mut self.odom_frame)),
            ("base_link_frame", Field::text(&mut self.base_link_frame)),
            ("publish_tf", Field::flag(&mut self.publish_tf)),
            ("use_sim_time", Field::flag(&mut self.use_sim_time)),
            ("predict_to_current_time", Field::flag(&mut self.predict_to_current_time)),
            ("reliable_inputs", Field::flag(&mut self.reliable_inputs)),
            ("map.frequency", Field::positive(&mut self.map_frequency_hz)),
            ("map.save", Field::text(&mut self.map_to_save)),
            ("path.max_poses", Field::count(&mut self.max_path_poses, 1..=50_000)),
        ]
    }
}

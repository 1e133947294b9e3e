//! Settings that only the node acts on. `replay` accepts them, so that one file serves both.

use super::Field;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NodeSettings {
    pub map_frame: String,
    pub odom_frame: String,
    pub base_link_frame: String,
    pub publish_tf: bool,
    pub use_sim_time: bool,
}

impl Default for NodeSettings {
    fn default() -> Self {
        Self {
            map_frame: "map".to_owned(),
            odom_frame: "odom".to_owned(),
            base_link_frame: "base_link".to_owned(),
            publish_tf: true,
            use_sim_time: false,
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
        ]
    }
}

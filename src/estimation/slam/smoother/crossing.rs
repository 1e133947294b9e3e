//! Near the plane of flat nodes, a coasting filter wanders from one side to the other by chance, and a
//! solve keeps whichever side it starts from.

use super::Smoother;
use crate::estimation::state::{CoreExt, Key};
use crate::estimation::window::Keyframe;
use crate::math::Spread;
use crate::math::loss::RESIDUAL_SIGMAS;

impl Smoother {
    /// Lets the next solve start from the fewest crossings. Between two keyframes whose sides are sure,
    /// the height over the plane is made to change evenly.
    pub(in crate::estimation::slam) fn straighten_crossings(&mut self, plane: &Spread) {
        let normal = plane.axes[0];
        let height_m = |it: &Keyframe| plane.height_m(it.core.vector(Key::Position));
        let is_sure = |(index, it): &(usize, &mut Keyframe)| {
            let sigma_m = normal.dot(&(it.uncertainty.position_m2 * normal)).sqrt();
            *index == 0 || it.drive.is_measured() || height_m(it).abs() > RESIDUAL_SIGMAS * sigma_m
        };
        self.abandon_solve();
        let mut open: Vec<&mut Keyframe> = Vec::new();
        let (mut from_s, mut from_m) = (0.0, 0.0);
        for numbered in self.window.keyframes_mut().enumerate() {
            if !is_sure(&numbered) {
                open.push(numbered.1);
                continue;
            }
            let (to_s, to_m) = (numbered.1.at.time_s, height_m(numbered.1));
            let rate_m_s = (to_m - from_m) / (to_s - from_s).max(f64::EPSILON);
            for keyframe in open.drain(..) {
                let rise_m = from_m + rate_m_s * (keyframe.at.time_s - from_s) - height_m(keyframe);
                let faster_m_s = rate_m_s - normal.dot(&keyframe.core.vector(Key::Velocity));
                for (key, by) in [(Key::Position, rise_m), (Key::Velocity, faster_m_s)] {
                    (0..3).for_each(|axis| keyframe.core[key.at() + axis] += by * normal[axis]);
                }
            }
            (from_s, from_m) = (to_s, to_m);
        }
    }
}

//! `/tf_static`, and the places on the vehicle that it gives the sensors.

use std::collections::{BTreeMap, BTreeSet};

use nalgebra::{Isometry3, Quaternion, UnitQuaternion, Vector3};

use super::odometry::FRD_FROM_FLU;
use crate::types::config::{Config, DEFAULT_TAG, MAX_NODES};
use crate::types::measurement::{NodeId, Range, RangeDifference};

const MAX_FRAMES: usize = 4096;
const MAX_NAME_BYTES: usize = 256;
/// Also ends a walk round a loop.
const MAX_DEPTH: usize = 64;
const MAX_FRAMES_PER_RADIO: usize = 64;

/// The tree of fixed transforms. As in tf, a frame has one parent, and the latest word on it holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct StaticTransforms(BTreeMap<String, (String, Isometry3<f64>)>);

impl StaticTransforms {
    /// The child's place in its parent. One that is no rigid transform is left out.
    pub(crate) fn insert(
        &mut self,
        parent: &str,
        child: &str,
        translation_m: Vector3<f64>,
        rotation: Quaternion<f64>,
    ) {
        let (Some(parent), Some(child)) = (name(parent), name(child)) else { return };
        let is_rigid = translation_m.norm().is_finite() && (0.5..=2.0).contains(&rotation.norm());
        if is_rigid && (self.0.len() < MAX_FRAMES || self.0.contains_key(child)) {
            let rotation = UnitQuaternion::from_quaternion(rotation);
            let place = Isometry3::from_parts(translation_m.into(), rotation);
            self.0.insert(child.to_owned(), (parent.to_owned(), place));
        }
    }

    pub(crate) fn absorb(&mut self, other: Self) {
        for (child, (parent, place)) in other.0 {
            self.insert(&parent, &child, place.translation.vector, *place.rotation);
        }
    }

    /// Where `frame` sits in `base`, unless the way between them leads through one of `outside`.
    pub(crate) fn place(
        &self,
        base: &str,
        frame: &str,
        outside: &[&str],
    ) -> Option<Isometry3<f64>> {
        let above_base: Vec<_> = self.ancestors(name(base)?, outside).collect();
        self.ancestors(name(frame)?, outside).find_map(|(ancestor, frame_in_it)| {
            let (_, base_in_it) = above_base.iter().find(|(shared, _)| *shared == ancestor)?;
            Some(base_in_it.inv_mul(&frame_in_it))
        })
    }

    /// The frame and those above it, each with the frame's place in it.
    fn ancestors<'a>(
        &'a self,
        frame: &'a str,
        outside: &'a [&str],
    ) -> impl Iterator<Item = (&'a str, Isometry3<f64>)> {
        let up = |(frame, below): &(&str, Isometry3<f64>)| {
            self.0.get(*frame).map(|(parent, place)| (parent.as_str(), place * below))
        };
        let chain = std::iter::successors(Some((frame, Isometry3::identity())), up);
        chain.take(MAX_DEPTH).take_while(|(frame, _)| !outside.contains(frame))
    }
}

/// ROS 1 allowed a leading slash.
fn name(frame: &str) -> Option<&str> {
    Some(frame.trim_start_matches('/')).filter(|it| (1..=MAX_NAME_BYTES).contains(&it.len()))
}

/// The frames that the sensors' messages name.
#[derive(Clone, Debug, Default)]
pub(crate) struct SensorFrames {
    /// The odometry's `child_frame_id`.
    pub odometry: String,
    pub imu: String,
    /// For each radio, the `frame_id`s of its ranges.
    radios: BTreeMap<NodeId, BTreeSet<String>>,
}

impl SensorFrames {
    /// `frame` is empty for a message with no header.
    pub(crate) fn hear(&mut self, range: &Range, frame: &str) {
        self.note(&range.from, frame);
        self.note(&range.to, frame);
    }

    /// Only its `from` can be on the vehicle.
    pub(crate) fn hear_difference(&mut self, difference: &RangeDifference, frame: &str) {
        self.note(&difference.from, frame);
    }

    fn note(&mut self, id: &NodeId, frame: &str) {
        if self.radios.len() < 4 * MAX_NODES && !self.radios.contains_key(id) {
            self.radios.insert(id.clone(), BTreeSet::new());
        }
        if let (Some(frames), Some(frame)) = (self.radios.get_mut(id), name(frame))
            && frames.len() < MAX_FRAMES_PER_RADIO
            && !frames.contains(frame)
        {
            frames.insert(frame.to_owned());
        }
    }

    pub(super) fn absorb_radios(&mut self, other: &Self) {
        for (id, frames) in &other.radios {
            frames.iter().map(String::as_str).chain([""]).for_each(|frame| self.note(id, frame));
        }
    }

    /// Overrides `odometry.position` and `.rpy`, `imu.position` and `.rpy`, and `tags`, wherever tf
    /// gives the place. Says what it took.
    pub(crate) fn mount(&self, tree: &StaticTransforms, config: &mut Config) -> Vec<String> {
        let node = config.node.clone();
        let worlds = [&node.map_frame, &node.odom_frame, "world", "earth"];
        // Drivers name the body's own frame by default, which says nothing of where they sit.
        let on_body = |frame: &str| {
            let place = tree.place(&node.base_link_frame, frame, &worlds);
            place.filter(|_| name(frame) != name(&node.base_link_frame))
        };
        let mut taken = Vec::new();
        let mut say = |what: &str, frame: &str, place: &Isometry3<f64>| {
            let [x, y, z] = place.translation.vector.into();
            taken
                .push(format!("tf: {what} is at [{x:.3}, {y:.3}, {z:.3}], as the frame {frame:?}"));
        };
        if let Some(place) = on_body(&self.odometry) {
            say("the odometry", &self.odometry, &place);
            let odometry = &mut config.input.odometry;
            (odometry.position_m, odometry.rotation) = (place.translation.vector, place.rotation);
            // A frame such as `base_link_frd` already holds the turn that `ned` undoes.
            if odometry.is_ned && (place.rotation * Vector3::z()).z < 0.0 {
                odometry.rotation *= UnitQuaternion::new_unchecked(FRD_FROM_FLU);
            }
        }
        if let Some(place) = on_body(&self.imu) {
            say("the IMU", &self.imu, &place);
            (config.imu.position_m, config.imu.rotation) =
                (place.translation.vector, place.rotation);
        }
        let placed = self.tag_frames(config, |frame| on_body(frame).is_some());
        let tags_m = &mut config.site.tags_m;
        if tags_m.is_empty() && !placed.is_empty() && self.radios.contains_key(DEFAULT_TAG) {
            tags_m.insert(DEFAULT_TAG.into(), Vector3::zeros());
        }
        for (id, frame) in placed {
            let Some(place) = on_body(frame) else { continue };
            say(&format!("the tag {id:?}"), frame, &place);
            tags_m.insert(id.clone(), place.translation.vector);
        }
        taken
    }

    /// A radio whose id is a frame on the body is a tag. A `frame_id` places a known tag, if each
    /// goes only with the other.
    fn tag_frames(
        &self,
        config: &Config,
        is_on_body: impl Fn(&str) -> bool,
    ) -> Vec<(&NodeId, &str)> {
        let site = &config.site;
        let is_tag = |id: &str| {
            site.tags_m.contains_key(id) || (site.tags_m.is_empty() && id == DEFAULT_TAG)
        };
        let tags_in = |frame: &str| {
            self.radios.iter().filter(|(id, frames)| is_tag(id) && frames.contains(frame)).count()
        };
        let radios = self.radios.iter().filter(|(id, _)| !site.anchors_m.contains_key(*id));
        let placed = radios.filter_map(|(id, frames)| {
            if is_on_body(id) {
                return Some((id, &**id));
            }
            let mut frames = frames.iter().filter(|frame| is_tag(id) && is_on_body(frame));
            let only = frames.next().filter(|frame| frames.next().is_none() && tags_in(frame) == 1);
            only.map(|frame| (id, frame.as_str()))
        });
        placed.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree() -> StaticTransforms {
        let mut tree = StaticTransforms::default();
        let left = *UnitQuaternion::from_euler_angles(0.0, 0.0, std::f64::consts::FRAC_PI_2);
        for (parent, child, x_m, turn) in [
            ("map", "footprint", 9.0, Quaternion::identity()),
            ("map", "A1", 5.0, Quaternion::identity()),
            ("/footprint", "base_link", 1.0, Quaternion::identity()),
            ("footprint", "mast", 3.0, left),
            ("mast", "uwb", 0.5, Quaternion::identity()),
            ("base_link", "base_link_frd", 0.0, FRD_FROM_FLU),
            ("base_link", "broken", f64::NAN, Quaternion::identity()),
            ("a", "b", 1.0, left),
            ("b", "a", 1.0, left),
        ] {
            tree.insert(parent, child, Vector3::x() * x_m, turn);
        }
        tree
    }

    /// The tags, as `id x y`, once these ranges to A1 have been heard.
    fn tags(settings: &str, heard: &[(&str, &str)]) -> Vec<String> {
        let (mut config, mut frames) = (Config::default(), SensorFrames::default());
        config.set("tags", settings).unwrap();
        for (id, frame) in heard {
            let (from, to) = ("A1".into(), (*id).into());
            frames.hear(&Range { time_s: 0.0, from, to, range_m: 1.0, variance_m2: 0.0 }, frame);
        }
        frames.mount(&tree(), &mut config);
        config.site.tags_m.iter().map(|(id, at)| format!("{id} {:.1} {:.1}", at.x, at.y)).collect()
    }

    #[test]
    fn a_place_is_found_through_any_common_ancestor() {
        let place = |frame| tree().place("base_link", frame, &[]).map(|it| it.translation.vector);
        assert!((place("/uwb").unwrap() - Vector3::new(2.0, 0.5, 0.0)).norm() < 1e-12);
        assert_eq!([place("a"), place("broken"), place("")], [None; 3]);
    }

    #[test]
    fn tags_are_placed_by_their_id_or_by_a_frame_of_their_own() {
        assert_eq!(tags("{}", &[("robot", "uwb")]), ["robot 2.0 0.5"]);
        assert_eq!(tags("{}", &[("robot", ""), ("uwb", "")]), ["robot 0.0 0.0", "uwb 2.0 0.5"]);
        let two = "{a1: [1, 0, 0], a2: [0, 1, 0]}";
        assert_eq!(tags(two, &[("a1", "uwb"), ("a2", "map")]), ["a1 2.0 0.5", "a2 0.0 1.0"]);
        for shared in ["uwb", "base_link"] {
            assert_eq!(tags(two, &[("a1", shared), ("a2", shared)]), ["a1 1.0 0.0", "a2 0.0 1.0"]);
        }
    }

    #[test]
    fn ned_is_not_undone_twice() {
        let mut config = Config::default();
        config.set("input.odometry.axes", "ned").unwrap();
        let frames = SensorFrames { odometry: "base_link_frd".to_owned(), ..Default::default() };
        frames.mount(&tree(), &mut config);
        assert!(config.input.odometry.rotation.angle() < 1e-9);
    }
}

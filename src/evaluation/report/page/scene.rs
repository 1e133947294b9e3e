//! The data of the view that turns, which `scene.js` draws. Whole numbers keep it short: lengths are
//! centimetres from an origin, and times are hundredths of a second from the start.

use nalgebra::Vector3;
use serde::Serialize;

use super::Page;
use super::map::PATH_INKS;
use crate::evaluation::report::history::History;
use crate::evaluation::report::integrity::STATES;
use crate::evaluation::report::plot::{Document, Ink};
use crate::evaluation::report::track::Fix;
use crate::math::median;
use crate::math::rotation::yaw_of;
use crate::types::estimate::BeaconState;
use crate::types::measurement::NodeId;

type Place = [i32; 3];

#[derive(Serialize)]
struct Scene<'a> {
    duration: i64,
    /// The name of the unit that the page tells time in, and its length in seconds.
    unit: (&'static str, f64),
    planar: bool,
    states: [&'static str; 4],
    /// Each corner's time, place, yaw in degrees, and index in `states`.
    path: Vec<(i64, Place, i32, usize)>,
    /// At the times of `path`.
    truth: Vec<Option<Place>>,
    surveyed: Vec<Place>,
    anchors: Vec<(&'a str, Place)>,
    beacons: Vec<Life<'a>>,
}

#[derive(Serialize)]
struct Life<'a> {
    id: &'a str,
    /// When it was last in the map, unless it is in the final one.
    until: Option<i64>,
    /// Each one's time, place, whether it is verified, and its hypotheses as x, y, z, x, ...
    sightings: Vec<(i64, Place, u8, Vec<i32>)>,
}

impl<'a> Page<'a> {
    pub(super) fn scene(&self, document: &mut Document) {
        document.heading("Replay");
        let entries =
            [(Ink::Anchor, "anchor"), (Ink::Verified, "verified beacon"), (Ink::Truth, "truth")];
        let shown = entries.len() - usize::from(self.record.score.is_empty());
        document.legend(&[&PATH_INKS, &entries[..shown]].concat());
        document.widget(include_str!("scene.html"), &self.scene_data(), include_str!("scene.js"));
    }

    fn scene_data(&self) -> Scene<'a> {
        let outline = self.outline(&self.live);
        let middle_m = |axis| median(outline.iter().map(|fix| fix.position_m[axis]).collect());
        let origin_m = Vector3::new(middle_m(0), middle_m(1), middle_m(2));
        let place = |point_m: Vector3<f64>| -> Place {
            (point_m - origin_m).map(|it| (100.0 * it).round() as i32).into()
        };
        let time = |time_s: f64| (100.0 * (time_s - self.times.start_s)).round() as i64;
        let corner = |fix: &&Fix| {
            let yaw = yaw_of(&fix.orientation).to_degrees() as i32;
            (time(fix.time_s), place(fix.position_m), yaw, fix.state as usize)
        };
        let life = |(id, history): (&'a NodeId, &History)| {
            let sightings = history.sightings.iter().map(|it| {
                let hypotheses = it.hypotheses_m.iter().flat_map(|it| place(*it)).collect();
                let is_verified = it.state == BeaconState::Verified;
                (time(it.time_s), place(it.position_m), is_verified.into(), hypotheses)
            });
            let until = self.live.beacon(id).is_none().then(|| time(history.seen_s));
            Life { id, until, sightings: sightings.collect() }
        };
        let anchors = self.live.map.iter().filter(|node| node.state == BeaconState::Anchor);
        Scene {
            duration: time(self.times.shown_s[1]),
            unit: (self.times.unit, self.times.unit_s),
            planar: self.record.config.site.planar,
            states: STATES.map(|state| state.name()),
            path: outline.iter().map(corner).collect(),
            truth: outline
                .iter()
                .map(|it| self.live.true_position_m(it.time_s).map(place))
                .collect(),
            surveyed: self.live.true_map_m().map(place).collect(),
            anchors: anchors.map(|node| (&*node.id, place(node.position_m))).collect(),
            beacons: self.record.histories.iter().map(life).collect(),
        }
    }
}

//! One vehicle's part in a fleet. See `docs/survey.md`.
//!
//! The estimator never hears of the others. It maps in its own frame, and its piece is fused with
//! theirs on the way out. So nothing comes back to be counted twice, and no peer can lead it astray.

mod exchange;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use exchange::Exchange;
use nalgebra::Vector2;
use wire::Share;

use crate::pipeline::{Pipeline, Status};
use crate::site::merge::{self, Frame, MAX_PIECES, Refusal};
use crate::types::config::{Config, MAX_ID_BYTES};
use crate::types::earth::Georeference;
use crate::types::estimate::{BeaconState, Estimate, Pose};
use crate::types::measurement::NodeId;
use crate::types::memory::{FlightId, SavedMap};

/// How often a vehicle should call `Fleet::survey`.
pub(crate) const SURVEY_PERIOD_S: f64 = 1.0;
/// A piece with fewer beacons could be joined to no other.
const MIN_SHARED_BEACONS: usize = 3;

/// Its times are seconds of any clock that never steps.
pub(crate) struct Fleet {
    name: NodeId,
    tags: Vec<NodeId>,
    exchange: Exchange,
    common: Option<Common>,
}

/// The pieces at one moment. Fusing them takes a while, and may be done on another thread.
pub(crate) struct Survey {
    /// The own piece comes first.
    shares: Vec<Arc<Share>>,
    tags: BTreeSet<NodeId>,
    resets: u64,
}

/// What a survey came to.
pub(crate) struct Common {
    /// `None` while no other piece fits the own.
    joined: Option<(SavedMap, Frame)>,
    /// The flight whose frame it is, and whether mirrored. `None` for the estimator's own.
    frame_of: Option<(FlightId, bool)>,
    frame_name: NodeId,
    left_out: Vec<(NodeId, Refusal)>,
    moved: Vec<(NodeId, f64)>,
    /// It holds only until the estimator starts afresh.
    resets: u64,
}

fn has_anchors(map: &SavedMap) -> bool {
    map.beacons.iter().any(|beacon| beacon.state == BeaconState::Anchor)
}

impl Survey {
    pub(crate) fn fuse(self) -> Common {
        let origins: Vec<_> = self.shares.iter().map(|share| &share.map.origin).collect();
        let others = merge::union(&origins).into_iter().filter(|index| *index != 0);
        let kept = [0].into_iter().chain(others).take(MAX_PIECES);
        let shares: Vec<&Share> = kept.map(|index| &*self.shares[index]).collect();
        let maps: Vec<SavedMap> = shares.iter().map(|it| it.map.without(&self.tags)).collect();
        // A survey's frame comes first, then a loaded map's, then the oldest flight's.
        let rank = |index: usize| {
            let Share { map, since_s, flight, .. } = shares[index];
            (!has_anchors(map), map.origin.flights.len() < 2, (since_s * 1e3) as i64, *flight)
        };
        let fusion = merge::fuse(&maps.iter().collect::<Vec<_>>(), rank);
        let (root, is_mirrored) = (shares[fusion.root], fusion.is_root_mirrored());
        let frame = fusion.fits[0].ok().filter(|_| fusion.map.pieces.len() > 1);
        let refusals = shares.iter().zip(&fusion.fits);
        Common {
            frame_of: (frame.filter(|it| it.placement != Default::default()))
                .map(|_| (root.flight, is_mirrored)),
            frame_name: root.vehicle.clone(),
            left_out: refusals
                .filter_map(|(it, fit)| Some((it.vehicle.clone(), fit.err()?)))
                .collect(),
            joined: frame.map(|frame| (fusion.map, frame)),
            moved: fusion.moved,
            resets: self.resets,
        }
    }
}

impl Fleet {
    /// `session` must differ between vehicles, and between runs of one.
    pub(crate) fn new(name: &str, session: u64, config: &Config) -> Self {
        let tags: Vec<NodeId> = config.site.tag_ids().collect();
        let fitting = name.char_indices().take_while(|(at, it)| at + it.len_utf8() <= MAX_ID_BYTES);
        Self {
            name: fitting.map(|it| it.1).collect::<String>().into(),
            exchange: Exchange::new(session, tags.clone(), config.fleet.bytes_per_s),
            tags,
            common: None,
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Takes a packet, and tells the pipeline of any tags that it names.
    pub(crate) fn receive(&mut self, sender: &str, bytes: &[u8], now_s: f64, to: &mut Pipeline) {
        self.exchange.receive(sender, bytes, now_s);
        to.note_other_tags(&self.exchange.other_tags);
    }

    /// The packets to send now. It should be asked about ten times a second.
    pub(crate) fn poll(&mut self, now_s: f64) -> Vec<Vec<u8>> {
        self.exchange.poll(now_s)
    }

    pub(crate) fn sent_bytes(&self) -> u64 {
        self.exchange.sent_bytes
    }

    /// Offers the own piece to the others, and gathers all for fusing.
    pub(crate) fn survey(&mut self, pipeline: &Pipeline, now_s: f64) -> Survey {
        let (flight, since_s) = pipeline.flight().unwrap_or((0, f64::INFINITY));
        let map = pipeline.saved_map();
        let own = Arc::new(Share {
            vehicle: self.name.clone(),
            tags: self.tags.clone(),
            flight,
            since_s,
            map,
        });
        if pipeline.flight().is_some() && own.map.beacons.len() >= MIN_SHARED_BEACONS {
            self.exchange.offer(&own, now_s);
        }
        let others = self.exchange.shares().filter(|it| it.flight != flight).cloned();
        let mut tags = self.exchange.other_tags.clone();
        tags.extend(self.tags.iter().cloned());
        Survey {
            shares: [own].into_iter().chain(others).collect(),
            tags,
            resets: pipeline.resets(),
        }
    }

    /// Returns whether the published frame has become another.
    pub(crate) fn adopt(&mut self, common: Common) -> bool {
        let is_new = self.common.as_ref().and_then(|it| it.frame_of) != common.frame_of;
        self.common = Some(common);
        is_new
    }

    fn common(&self, pipeline: &Pipeline) -> Option<&Common> {
        self.common.as_ref().filter(|common| common.resets == pipeline.resets())
    }

    fn joined(&self, pipeline: &Pipeline) -> Option<&(SavedMap, Frame)> {
        self.common(pipeline)?.joined.as_ref()
    }

    /// The pipeline's pose in the common frame.
    pub(crate) fn pose(&self, pipeline: &Pipeline, pose: &Pose) -> Pose {
        self.joined(pipeline).map_or(*pose, |(_, frame)| frame.pose(pose))
    }

    /// Where the common frame lies on the Earth.
    pub(crate) fn georeference(&self, pipeline: &Pipeline) -> Option<Georeference> {
        self.joined(pipeline).map_or_else(|| pipeline.georeference(), |(map, _)| map.georeference)
    }

    /// A level place and a heading of the common frame, in the pipeline's.
    #[cfg_attr(not(feature = "ros"), allow(dead_code))]
    pub(crate) fn to_own_frame(
        &self,
        pipeline: &Pipeline,
        (place_m, yaw_rad): (Vector2<f64>, f64),
    ) -> (Vector2<f64>, f64) {
        let back = self.joined(pipeline).map(|it| it.1.placement.inverse()).unwrap_or_default();
        (back.place_m(place_m.push(0.0)).xy(), back.heading_rad(yaw_rad))
    }

    pub(crate) fn estimate(&self, pipeline: &Pipeline) -> Estimate {
        let mut estimate = pipeline.estimate();
        estimate.pose = estimate.pose.map(|pose| self.pose(pipeline, &pose));
        estimate.georeference = self.georeference(pipeline);
        if let Some((map, _)) = self.joined(pipeline) {
            estimate.beacons = map.beacons.clone();
        }
        estimate
    }

    #[cfg_attr(not(feature = "ros"), allow(dead_code))]
    pub(crate) fn saved_map(&self, pipeline: &Pipeline) -> SavedMap {
        self.joined(pipeline).map_or_else(|| pipeline.saved_map(), |(map, _)| map.clone())
    }

    /// Adds the fleet's warnings and advice, and returns its figures.
    #[cfg_attr(not(feature = "ros"), allow(dead_code))]
    pub(crate) fn report(
        &self,
        pipeline: &Pipeline,
        now_s: f64,
        status: &mut Status,
    ) -> BTreeMap<&'static str, String> {
        let (exchange, common) = (&self.exchange, self.common(pipeline));
        if let Some((sender, fault)) = &exchange.last_fault {
            let count = exchange.faults;
            status.warnings.push(format!(
                "{count} of the fleet's messages were left out, the last from {sender}, since {fault}"
            ));
        }
        if exchange.is_full {
            status.warnings.push(format!(
                "the fleet has reached the limit of {MAX_PIECES} flights: save the map, and start \
                 every vehicle from it"
            ));
        }
        let silent = exchange.silent_peers(now_s).into_iter().filter(|name| **name != self.name);
        status.advice.extend(silent.map(|name| format!("{name} is silent, and its map is kept")));
        for (name, refusal) in common.iter().flat_map(|it| &it.left_out) {
            match refusal {
                Refusal::TooFew(_) | Refusal::Unclear(_) => {
                    status.advice.push(format!("the map of {name} is not joined yet: {refusal}"));
                }
                _ => status.warnings.push(format!("the map of {name} is left out: {refusal}")),
            }
        }
        for (id, _) in common.iter().flat_map(|it| &it.moved) {
            status
                .warnings
                .push(format!("the flights disagree on {id}, which may have been moved"));
        }
        let joined = self.joined(pipeline).map_or(1, |(map, _)| map.pieces.len());
        BTreeMap::from([
            ("peers", exchange.peer_count(now_s).to_string()),
            ("joined", joined.to_string()),
            ("frame", common.map_or(&self.name, |it| &it.frame_name).to_string()),
            ("sent_bytes", exchange.sent_bytes.to_string()),
            ("bad_messages", exchange.faults.to_string()),
        ])
    }
}

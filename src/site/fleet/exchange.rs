//! Brings every flight's newest piece to every vehicle, over a link that may lose, repeat or
//! reorder anything.
//!
//! Each vehicle keeps saying which editions it holds and which parts it wants. Any holder can be
//! asked, so a piece outlives its vehicle. No packet depends on an earlier one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::wire::{
    Edition, Fault, Hello, MAX_PARTS, MAX_WANTED_PARTS, MAX_WANTS, PART_BYTES, Packet, Share, Want,
};
use crate::site::merge::{MAX_PIECES, supersedes};
use crate::types::config::is_valid_id;
use crate::types::measurement::NodeId;
use crate::types::memory::FlightId;

const HELLO_PERIOD_S: f64 = 0.5;
/// A peer that is silent for this long is not asked, or counted, until it speaks again.
const SILENCE_S: f64 = 5.0;
/// An edition stays on offer for this long after it was made or last asked for...
const EDITION_REST_S: f64 = 2.5;
/// ...but a peer that never gets it cannot hold back the next for longer than this.
const EDITION_LIFE_S: f64 = 120.0;
const MAX_PEERS: usize = 64;
const MAX_OTHER_TAGS: usize = 1024;
const MAX_QUEUED_PARTS: usize = 256;
/// What IP, UDP and DDS add to a packet.
const HEADER_BYTES: usize = 200;
/// Unused time to send is saved up for this long.
const BURST_S: f64 = 0.25;

struct Peer {
    name: NodeId,
    heard_s: f64,
    flight: FlightId,
    offers: Vec<Edition>,
}

struct Held {
    edition: Edition,
    bytes: Vec<u8>,
    /// `None` of a piece that could not be read. It is neither offered nor asked for again.
    share: Option<Arc<Share>>,
}

struct Assembly {
    edition: Edition,
    parts: BTreeMap<usize, Vec<u8>>,
}

pub(super) struct Exchange {
    session: u64,
    own_tags: Vec<NodeId>,
    own_flight: FlightId,
    /// When the own edition was made, and when it was last made or asked for.
    edition_s: [f64; 2],
    peers: BTreeMap<u64, Peer>,
    held: BTreeMap<FlightId, Held>,
    assemblies: BTreeMap<FlightId, Assembly>,
    queue: VecDeque<(Edition, usize)>,
    bytes_per_s: f64,
    /// When the packets so far will have been paid for.
    busy_until_s: f64,
    hello_s: f64,
    hellos: usize,
    pub other_tags: BTreeSet<NodeId>,
    /// Counting one copy for each peer, as DDS sends them.
    pub sent_bytes: u64,
    pub faults: u64,
    pub last_fault: Option<(NodeId, Fault)>,
    pub is_full: bool,
}

impl Exchange {
    /// `session` tells this run of this vehicle from every other.
    pub(super) fn new(session: u64, own_tags: Vec<NodeId>, bytes_per_s: f64) -> Self {
        Self {
            session,
            own_tags,
            own_flight: 0,
            edition_s: [f64::NEG_INFINITY; 2],
            peers: BTreeMap::new(),
            held: BTreeMap::new(),
            assemblies: BTreeMap::new(),
            queue: VecDeque::new(),
            bytes_per_s,
            busy_until_s: f64::NEG_INFINITY,
            hello_s: f64::NEG_INFINITY,
            hellos: 0,
            other_tags: BTreeSet::new(),
            sent_bytes: 0,
            faults: 0,
            last_fault: None,
            is_full: false,
        }
    }

    pub(super) fn shares(&self) -> impl Iterator<Item = &Arc<Share>> {
        self.held.values().filter_map(|held| held.share.as_ref())
    }

    fn live_peers(&self, now_s: f64) -> impl Iterator<Item = (&u64, &Peer)> {
        self.peers.iter().filter(move |(_, peer)| now_s - peer.heard_s < SILENCE_S)
    }

    pub(super) fn peer_count(&self, now_s: f64) -> usize {
        self.live_peers(now_s).count()
    }

    /// Those that have not come back under the same name.
    pub(super) fn silent_peers(&self, now_s: f64) -> BTreeSet<&NodeId> {
        let is_live = |name: &&NodeId| self.live_peers(now_s).any(|(_, it)| it.name == **name);
        self.peers.values().map(|peer| &peer.name).filter(|name| !is_live(name)).collect()
    }

    /// Makes a new edition of the own piece, unless peers are still fetching the last.
    pub(super) fn offer(&mut self, share: &Arc<Share>, now_s: f64) {
        let [made_s, asked_s] = self.edition_s;
        let is_in_demand = now_s - asked_s < EDITION_REST_S && now_s - made_s < EDITION_LIFE_S;
        let Some(&revision) = share.map.origin.flights.get(&share.flight) else { return };
        let is_stale =
            self.held.get(&share.flight).is_some_and(|it| it.edition.revision >= revision);
        self.own_flight = share.flight;
        if is_in_demand || is_stale {
            return;
        }
        let bytes = share.encode();
        let edition =
            Edition { flight: share.flight, revision, parts: bytes.len().div_ceil(PART_BYTES) };
        if edition.parts <= MAX_PARTS {
            self.held.insert(share.flight, Held { edition, bytes, share: Some(share.clone()) });
            self.edition_s = [now_s; 2];
            self.make_room();
        }
    }

    /// Drops a piece that a later flight has loaded, once there is no room for more.
    fn make_room(&mut self) {
        if self.held.len() < MAX_PIECES {
            return;
        }
        let is_spare = |held: &&Held| {
            held.share.as_ref().is_none_or(|own| {
                let mut others = self.shares().filter(|it| it.flight != own.flight);
                others.any(|other| supersedes(&other.map.origin, &own.map.origin))
            })
        };
        let others = || self.held.values().filter(|it| it.edition.flight != self.own_flight);
        let spare = others().find(is_spare).or(others().nth(MAX_PIECES - 1));
        if let Some(flight) = spare.map(|held| held.edition.flight) {
            self.held.remove(&flight);
        }
    }

    pub(super) fn receive(&mut self, sender: &str, bytes: &[u8], now_s: f64) {
        let sender: NodeId = if is_valid_id(sender) { sender } else { "a peer" }.into();
        let outcome = Packet::decode(bytes).and_then(|(session, packet)| match packet {
            _ if session == self.session => Ok(()),
            Packet::Hello(hello) => {
                self.greet(session, sender.clone(), hello, now_s);
                Ok(())
            }
            Packet::Part { edition, index, bytes } => self.assemble(edition, index, bytes),
        });
        if let Err(fault) = outcome {
            (self.faults, self.last_fault) = (self.faults + 1, Some((sender, fault)));
        }
    }

    fn note_tags(&mut self, tags: &[NodeId]) {
        let room = MAX_OTHER_TAGS.saturating_sub(self.other_tags.len());
        let others = tags.iter().filter(|tag| !self.own_tags.contains(tag));
        self.other_tags.extend(others.take(room).cloned());
    }

    fn greet(&mut self, session: u64, name: NodeId, hello: Hello, now_s: f64) {
        let Hello { flight, tags, offers, wants } = hello;
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&session) {
            self.peers.retain(|_, peer| now_s - peer.heard_s < SILENCE_S);
            if self.peers.len() >= MAX_PEERS {
                return;
            }
        }
        self.peers.insert(session, Peer { name, heard_s: now_s, flight, offers });
        self.note_tags(&tags);
        for Want { edition, parts, .. } in wants.into_iter().filter(|it| it.from == self.session) {
            if self.held.get(&edition.flight).is_none_or(|held| held.edition != edition) {
                continue;
            }
            if edition.flight == self.own_flight {
                self.edition_s[1] = now_s;
            }
            for part in parts.into_iter().map(|index| (edition, index)) {
                if self.queue.len() < MAX_QUEUED_PARTS && !self.queue.contains(&part) {
                    self.queue.push_back(part);
                }
            }
        }
    }

    fn assemble(&mut self, edition: Edition, index: usize, bytes: Vec<u8>) -> Result<(), Fault> {
        self.begin(edition);
        let assembly = self.assemblies.get_mut(&edition.flight).filter(|it| it.edition == edition);
        let Some(Assembly { parts, .. }) = assembly else { return Ok(()) };
        parts.insert(index, bytes);
        if parts.len() < edition.parts {
            return Ok(());
        }
        let bytes: Vec<u8> = std::mem::take(parts).into_values().flatten().collect();
        self.assemblies.remove(&edition.flight);
        let share = Share::decode(&bytes).and_then(|share| {
            let revision = share.map.origin.flights.get(&share.flight);
            let is_as_offered = (share.flight, revision)
                == (edition.flight, Some(&edition.revision))
                && bytes.len().div_ceil(PART_BYTES) == edition.parts;
            if is_as_offered { Ok(Arc::new(share)) } else { Err(Fault::Impossible) }
        });
        share.iter().for_each(|share| self.note_tags(&share.tags));
        // A bad edition does not replace a good one.
        if share.is_ok() || self.held.get(&edition.flight).is_none_or(|it| it.share.is_none()) {
            self.held.insert(edition.flight, Held { edition, bytes, share: share.clone().ok() });
        }
        share.map(drop)
    }

    /// Starts to gather an edition, if it is news and no other of its flight is being gathered.
    fn begin(&mut self, edition: Edition) {
        let Edition { flight, revision, .. } = edition;
        let known = self.held.get(&flight).map(|held| held.edition.revision);
        if flight == self.own_flight || known >= Some(revision) {
            return;
        }
        let new = self.assemblies.keys().filter(|it| **it != flight && !self.held.contains_key(it));
        if known.is_none() && self.held.len() + new.count() >= MAX_PIECES - 1 {
            self.is_full = true;
            return;
        }
        self.assemblies.entry(flight).or_insert(Assembly { edition, parts: BTreeMap::new() });
    }

    fn wants(&mut self, now_s: f64) -> Vec<Want> {
        let mut holders = BTreeMap::<Edition, Vec<(u64, bool)>>::new();
        for (session, peer) in self.live_peers(now_s) {
            for edition in &peer.offers {
                holders
                    .entry(*edition)
                    .or_default()
                    .push((*session, peer.flight == edition.flight));
            }
        }
        self.assemblies.retain(|_, assembly| holders.contains_key(&assembly.edition));
        holders.keys().rev().for_each(|edition| self.begin(*edition));
        let want = |Assembly { edition, parts }: &Assembly| {
            // Its maker if possible, whose answer then serves all who ask.
            let holders = &holders[edition];
            let (from, _) =
                *holders.iter().find(|it| it.1).unwrap_or(&holders[self.hellos % holders.len()]);
            let missing = (0..edition.parts).filter(|index| !parts.contains_key(index));
            Want { from, edition: *edition, parts: missing.take(MAX_WANTED_PARTS).collect() }
        };
        let mut wants: Vec<Want> = self.assemblies.values().map(want).collect();
        let turn = self.hellos * MAX_WANTS % wants.len().max(1);
        wants.rotate_left(turn);
        wants
    }

    fn next_packet(&mut self, now_s: f64) -> Option<Packet> {
        // However slow the link, parts get their turn between two hellos.
        if now_s - self.hello_s >= HELLO_PERIOD_S {
            self.hellos += 1;
            let offers = self.held.values().filter(|it| it.share.is_some()).map(|it| it.edition);
            let (offers, tags) = (offers.collect(), self.own_tags.clone());
            let wants = self.wants(now_s);
            return Some(Packet::Hello(Hello { flight: self.own_flight, tags, offers, wants }));
        }
        loop {
            let (edition, index) = self.queue.pop_front()?;
            let held = self.held.get(&edition.flight).filter(|held| held.edition == edition);
            if let Some(bytes) = held.and_then(|held| held.bytes.chunks(PART_BYTES).nth(index)) {
                return Some(Packet::Part { edition, index, bytes: bytes.to_vec() });
            }
        }
    }

    /// What to send now, within the rate.
    pub(super) fn poll(&mut self, now_s: f64) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        self.busy_until_s = self.busy_until_s.max(now_s - BURST_S);
        while self.busy_until_s <= now_s
            && let Some(packet) = self.next_packet(now_s)
        {
            let bytes = packet.encode(self.session);
            let cost = (bytes.len() + HEADER_BYTES) * self.peer_count(now_s).max(1);
            self.sent_bytes += cost as u64;
            self.busy_until_s += cost as f64 / self.bytes_per_s;
            if matches!(packet, Packet::Hello(_)) {
                self.hello_s = self.busy_until_s.max(now_s);
            }
            packets.push(bytes);
        }
        packets
    }
}

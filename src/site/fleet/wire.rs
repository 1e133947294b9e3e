//! The bytes that vehicles exchange. Everything that is read is checked and bounded.

use std::collections::BTreeSet;

use nalgebra::{DMatrix, Matrix3, Matrix4, Vector3};

use crate::site::merge::{MAX_PIECES, with_fewer_causes};
use crate::types::config::is_valid_id;
use crate::types::earth::{Geodetic, Georeference};
use crate::types::estimate::{Beacon, BeaconState, Hypothesis};
use crate::types::measurement::NodeId;
use crate::types::memory::{FlightId, MAX_MAP_BEACONS, SavedMap, own_covariance};

const VERSION: u8 = 1;
/// With the headers of DDS, a part fits one Ethernet frame.
pub(super) const PART_BYTES: usize = 1200;
pub(super) const MAX_PARTS: usize = 1024;
pub(super) const MAX_WANTED_PARTS: usize = 32;
pub(super) const MAX_WANTS: usize = 8;
pub(super) const MAX_TAGS: usize = 16;
const MAX_PACKET_BYTES: usize = 4096;
/// Enough for a piece's frame, its scale and its main bends.
const MAX_CAUSES: usize = 16;
const MAX_HYPOTHESES: usize = 4;
const MAX_FLIGHTS: usize = 4096;
/// No place, sigma or stamp is larger.
const LARGEST: f64 = 1e9;
const LARGEST_STAMP_S: f64 = 1e19;
const STATES: [BeaconState; 3] =
    [BeaconState::Anchor, BeaconState::Ambiguous, BeaconState::Verified];

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(super) enum Fault {
    #[error("they were damaged")]
    Damaged,
    #[error("they are of another version of ro_slam")]
    Version,
    #[error("they hold impossible values")]
    Impossible,
}

/// One state of one flight's piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Edition {
    pub flight: FlightId,
    pub revision: u64,
    pub parts: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Want {
    /// The session that is asked.
    pub from: u64,
    pub edition: Edition,
    pub parts: Vec<usize>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Hello {
    /// The sender's present flight.
    pub flight: FlightId,
    pub tags: Vec<NodeId>,
    pub offers: Vec<Edition>,
    pub wants: Vec<Want>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Packet {
    Hello(Hello),
    Part { edition: Edition, index: usize, bytes: Vec<u8> },
}

/// A piece as it travels.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Share {
    pub vehicle: NodeId,
    pub tags: Vec<NodeId>,
    pub flight: FlightId,
    /// The stamp at which its frame came to be.
    pub since_s: f64,
    pub map: SavedMap,
}

#[derive(Default)]
struct Writer(Vec<u8>);

impl Writer {
    fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        self.0.extend(bytes);
    }

    fn count(&mut self, count: usize) {
        self.put((count as u16).to_le_bytes());
    }

    fn list<T>(&mut self, items: &[T], most: usize, mut write: impl FnMut(&mut Self, &T)) {
        self.count(items.len().min(most));
        items.iter().take(most).for_each(|item| write(self, item));
    }

    fn id(&mut self, id: &NodeId) {
        self.put([id.len() as u8]);
        self.0.extend(id.bytes());
    }

    fn singles<'a>(&mut self, numbers: impl IntoIterator<Item = &'a f64>) {
        numbers.into_iter().for_each(|number| self.put((*number as f32).to_le_bytes()));
    }

    fn edition(&mut self, edition: &Edition) {
        self.put(edition.flight.to_le_bytes());
        self.put(edition.revision.to_le_bytes());
        self.count(edition.parts);
    }

    /// The own error goes as a square root, so that no rounding can spoil a covariance.
    fn beacon(&mut self, beacon: &Beacon, shared_m: &DMatrix<f64>) {
        self.id(&beacon.id);
        self.put([STATES.iter().position(|it| *it == beacon.state).unwrap_or(1) as u8]);
        beacon.position_m.iter().for_each(|it| self.put(it.to_le_bytes()));
        let root_m = lower_root(&own_covariance(&beacon.covariance_m2, shared_m));
        self.singles(LOWER.iter().map(|entry| &root_m[*entry]));
        let step_m = shared_m.iter().fold(0.0, |most, it| it.abs().max(most)) / f64::from(i16::MAX);
        self.singles([&step_m]);
        self.count(shared_m.ncols());
        shared_m.iter().for_each(|it| self.put(((it / step_m).round() as i16).to_le_bytes()));
        let mut alternatives = beacon.hypotheses.clone();
        alternatives.retain(|_| beacon.state == BeaconState::Ambiguous);
        alternatives.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        self.list(&alternatives, MAX_HYPOTHESES, |out, it| {
            out.singles((it.position_m - beacon.position_m).iter().chain([&it.weight]));
        });
    }

    fn georeference(&mut self, Georeference { origin, yaw_rad, covariance }: &Georeference) {
        let numbers =
            origin.numbers().into_iter().chain([*yaw_rad]).chain(covariance.iter().copied());
        numbers.for_each(|number| self.put(number.to_le_bytes()));
    }

    fn sealed(mut self) -> Vec<u8> {
        self.put(crc32fast::hash(&self.0).to_le_bytes());
        self.0
    }
}

const LOWER: [(usize, usize); 6] = [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)];

/// Cholesky's, of a matrix that may be singular.
fn lower_root(covariance: &Matrix3<f64>) -> Matrix3<f64> {
    let mut root = Matrix3::<f64>::zeros();
    for (row, column) in LOWER {
        let left = covariance[(row, column)] - root.row(row).dot(&root.row(column));
        root[(row, column)] = match root[(column, column)] {
            _ if row == column => left.max(0.0).sqrt(),
            pivot if pivot > 1e-7 => left / pivot,
            _ => 0.0,
        };
    }
    root
}

struct Reader<'a>(&'a [u8]);

fn ensure(holds: bool) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault::Impossible) }
}

fn bounded(number: f64, largest: f64) -> Result<f64, Fault> {
    ensure(number.abs() <= largest).map(|()| number)
}

impl<'a> Reader<'a> {
    fn unsealed(bytes: &'a [u8]) -> Result<Self, Fault> {
        let (body, sum) = bytes.split_last_chunk().ok_or(Fault::Damaged)?;
        match body {
            _ if crc32fast::hash(body) != u32::from_le_bytes(*sum) => Err(Fault::Damaged),
            [VERSION, rest @ ..] => Ok(Self(rest)),
            _ => Err(Fault::Version),
        }
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let (first, rest) = self.0.split_first_chunk().ok_or(Fault::Impossible)?;
        self.0 = rest;
        Ok(*first)
    }

    fn whole(&mut self) -> Result<u64, Fault> {
        self.take().map(u64::from_le_bytes)
    }

    fn count(&mut self, most: usize) -> Result<usize, Fault> {
        let count = u16::from_le_bytes(self.take()?).into();
        ensure(count <= most).map(|()| count)
    }

    fn list<T>(
        &mut self,
        most: usize,
        mut read: impl FnMut(&mut Self) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        (0..self.count(most)?).map(|_| read(self)).collect()
    }

    fn id(&mut self) -> Result<NodeId, Fault> {
        let [length] = self.take()?;
        let bytes = self.0.split_off(..usize::from(length)).ok_or(Fault::Impossible)?;
        let id = str::from_utf8(bytes).ok().filter(|id| is_valid_id(id));
        id.map(NodeId::from).ok_or(Fault::Impossible)
    }

    fn single(&mut self) -> Result<f64, Fault> {
        bounded(f32::from_le_bytes(self.take()?).into(), LARGEST)
    }

    fn double(&mut self, largest: f64) -> Result<f64, Fault> {
        bounded(f64::from_le_bytes(self.take()?), largest)
    }

    fn edition(&mut self) -> Result<Edition, Fault> {
        let (flight, revision, parts) = (self.whole()?, self.whole()?, self.count(MAX_PARTS)?);
        ensure(parts > 0).map(|()| Edition { flight, revision, parts })
    }

    fn georeference(&mut self) -> Result<Georeference, Fault> {
        let mut numbers = [0.0; 20];
        for number in &mut numbers {
            *number = f64::from_le_bytes(self.take()?);
        }
        let [latitude_deg, longitude_deg, altitude_m, yaw_rad, entries @ ..] = numbers;
        let origin = Geodetic { latitude_deg, longitude_deg, altitude_m };
        let covariance = Matrix4::from_column_slice(&entries);
        Georeference { origin, yaw_rad, covariance }.checked().map_err(|_| Fault::Impossible)
    }

    fn beacon(&mut self) -> Result<(Beacon, DMatrix<f64>), Fault> {
        let (id, [state]) = (self.id()?, self.take()?);
        let state = *STATES.get(usize::from(state)).ok_or(Fault::Impossible)?;
        let position_m =
            Vector3::new(self.double(LARGEST)?, self.double(LARGEST)?, self.double(LARGEST)?);
        let mut root_m = Matrix3::zeros();
        for entry in LOWER {
            root_m[entry] = self.single()?;
        }
        let step_m = self.single()?;
        let mut shared_m = DMatrix::zeros(3, self.count(MAX_CAUSES)?);
        for entry_m in &mut shared_m {
            *entry_m = bounded(f64::from(i16::from_le_bytes(self.take()?)) * step_m, LARGEST)?;
        }
        let covariance_m2 = root_m * root_m.transpose()
            + (&shared_m * shared_m.transpose()).fixed_view::<3, 3>(0, 0);
        let mut beacon = Beacon::at(id, state, position_m, covariance_m2);
        let mut alternatives = self.list(MAX_HYPOTHESES, |it| {
            let position_m = position_m + Vector3::new(it.single()?, it.single()?, it.single()?);
            let weight = it.single()?;
            ensure(weight >= 0.0).map(|()| Hypothesis { position_m, weight })
        })?;
        let total: f64 = alternatives.iter().map(|it| it.weight).sum();
        if total > 0.0 {
            alternatives.iter_mut().for_each(|it| it.weight /= total);
            beacon.hypotheses = alternatives;
        }
        Ok((beacon, shared_m))
    }
}

impl Packet {
    pub(super) fn encode(&self, session: u64) -> Vec<u8> {
        let mut out = Writer(vec![VERSION]);
        out.put(session.to_le_bytes());
        match self {
            Self::Hello(Hello { flight, tags, offers, wants }) => {
                out.put([0]);
                out.put(flight.to_le_bytes());
                out.list(tags, MAX_TAGS, Writer::id);
                out.list(offers, MAX_PIECES, Writer::edition);
                out.list(wants, MAX_WANTS, |out, want| {
                    out.put(want.from.to_le_bytes());
                    out.edition(&want.edition);
                    out.list(&want.parts, MAX_WANTED_PARTS, |out, index| out.count(*index));
                });
            }
            Self::Part { edition, index, bytes } => {
                out.put([1]);
                out.edition(edition);
                out.count(*index);
                out.0.extend(bytes);
            }
        }
        out.sealed()
    }

    /// With the session that sent it.
    pub(super) fn decode(bytes: &[u8]) -> Result<(u64, Self), Fault> {
        ensure(bytes.len() <= MAX_PACKET_BYTES)?;
        let mut it = Reader::unsealed(bytes)?;
        let session = it.whole()?;
        let packet = match it.take()? {
            [0] => Self::Hello(Hello {
                flight: it.whole()?,
                tags: it.list(MAX_TAGS, Reader::id)?,
                offers: it.list(MAX_PIECES, Reader::edition)?,
                wants: it.list(MAX_WANTS, |it| {
                    let (from, edition) = (it.whole()?, it.edition()?);
                    let parts = it.list(MAX_WANTED_PARTS, |it| it.count(edition.parts - 1))?;
                    Ok(Want { from, edition, parts })
                })?,
            }),
            [1] => {
                let edition = it.edition()?;
                let index = it.count(edition.parts - 1)?;
                ensure(it.0.len() <= PART_BYTES)?;
                Self::Part { edition, index, bytes: it.0.to_vec() }
            }
            _ => return Err(Fault::Impossible),
        };
        Ok((session, packet))
    }
}

impl Share {
    pub(super) fn encode(&self) -> Vec<u8> {
        let (mut out, map) = (Writer(vec![VERSION]), with_fewer_causes(&self.map, MAX_CAUSES));
        out.id(&self.vehicle);
        out.list(&self.tags, MAX_TAGS, Writer::id);
        out.put(self.flight.to_le_bytes());
        out.put(self.since_s.to_le_bytes());
        out.put([u8::from(map.origin.is_handed)]);
        out.list(&Vec::from_iter(&map.origin.flights), MAX_FLIGHTS, |out, (flight, revision)| {
            out.put(flight.to_le_bytes());
            out.put(revision.to_le_bytes());
        });
        let none = DMatrix::zeros(3, 0);
        out.list(&map.beacons, MAX_MAP_BEACONS, |out, beacon| {
            out.beacon(beacon, map.memory.shared_m.get(&beacon.id).unwrap_or(&none));
        });
        // Last, where older releases stop reading, so that they still take the piece.
        map.georeference.iter().for_each(|it| out.georeference(it));
        out.sealed()
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        let mut it = Reader::unsealed(bytes)?;
        let (vehicle, tags) = (it.id()?, it.list(MAX_TAGS, Reader::id)?);
        let (flight, since_s) = (it.whole()?, it.double(LARGEST_STAMP_S)?);
        let (mut map, mut ids) = (SavedMap::default(), BTreeSet::new());
        map.origin.is_handed = it.take()? == [1];
        map.origin.flights.extend(it.list(MAX_FLIGHTS, |it| Ok((it.whole()?, it.whole()?)))?);
        ensure(map.origin.flights.contains_key(&flight))?;
        for (beacon, shared_m) in it.list(MAX_MAP_BEACONS, Reader::beacon)? {
            ensure(ids.insert(beacon.id.clone()))?;
            if !shared_m.is_empty() {
                map.memory.shared_m.insert(beacon.id.clone(), shared_m);
            }
            map.beacons.push(beacon);
        }
        map.georeference = (!it.0.is_empty()).then(|| it.georeference()).transpose()?;
        Ok(Self { vehicle, tags, flight, since_s, map })
    }
}

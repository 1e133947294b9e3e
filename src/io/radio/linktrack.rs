//! Nooploop's LinkTrack: Tag_Frame0, Node_Frame2 and Node_Frame3. All fields are little-endian.

use nalgebra::Vector3;

use super::{Distance, Report, Tick};

pub(super) const HEADER: u8 = 0x55;
const ANCHOR: u8 = 1;
const TAG: u8 = 2;
const CONSOLE: u8 = 3;
const TAG_FRAME_BYTES: usize = 128;

/// What some bytes begin with.
pub(super) enum Start {
    NoFrame,
    TooShortToTell,
    WrongSum,
    /// With its length in bytes.
    Frame(Report, usize),
}

/// Byte offsets in a node frame.
struct Layout {
    local_time: usize,
    imu: Option<usize>,
    /// The count of peers, whose blocks follow it.
    count: usize,
    block_bytes: usize,
}

const NODE_FRAME_2: Layout = Layout { local_time: 102, imu: Some(40), count: 118, block_bytes: 13 };
const NODE_FRAME_3: Layout = Layout { local_time: 6, imu: None, count: 20, block_bytes: 7 };

pub(super) fn parse(bytes: &[u8]) -> Start {
    let layout = match bytes {
        [HEADER, 0x01, ..] => return checked(bytes, TAG_FRAME_BYTES, tag_frame),
        [HEADER, 0x04, ..] => &NODE_FRAME_2,
        [HEADER, 0x05, ..] => &NODE_FRAME_3,
        [HEADER] => return Start::TooShortToTell,
        _ => return Start::NoFrame,
    };
    let Some(&peers) = bytes.get(layout.count) else { return Start::TooShortToTell };
    let length = layout.count + 2 + layout.block_bytes * usize::from(peers);
    if length != usize::from(u16::from_le_bytes(array(bytes, 2))) {
        return Start::NoFrame;
    }
    checked(bytes, length, |frame| node_frame(frame, layout))
}

fn checked(bytes: &[u8], length: usize, read: impl FnOnce(&[u8]) -> Report) -> Start {
    match bytes.get(..length).and_then(<[u8]>::split_last) {
        None => Start::TooShortToTell,
        Some((sum, frame)) if frame.iter().fold(0u8, |all, it| all.wrapping_add(*it)) == *sum => {
            Start::Frame(read(frame), length)
        }
        Some(_) => Start::WrongSum,
    }
}

fn tag_frame(frame: &[u8]) -> Report {
    // Older firmware leaves junk in the role and the local time, and has only the network's time.
    let time = if frame[3] == TAG { 108 } else { 112 };
    let slots = (0..8).map(|slot| (slot, range_m(frame, 22 + 3 * usize::from(slot))));
    let heard = slots.filter(|(_, range_m)| *range_m > 0.0);
    let distances = heard.map(|(slot, range_m)| distance(frame[2], slot, range_m)).collect();
    report(frame, time, Some(46), distances)
}

fn node_frame(frame: &[u8], layout: &Layout) -> Report {
    let (own_role, own_id) = (frame[4], frame[5]);
    let blocks = frame[layout.count + 1..].chunks_exact(layout.block_bytes);
    // A tag and an anchor may have the same id, so the roles say which end is which.
    let distances = blocks.filter_map(|block| match (own_role, block[0]) {
        (ANCHOR, TAG) => Some(distance(block[1], own_id, range_m(block, 2))),
        (ANCHOR | CONSOLE, _) | (_, TAG | CONSOLE) => None,
        _ => Some(distance(own_id, block[1], range_m(block, 2))),
    });
    let is_on_vehicle = ![ANCHOR, CONSOLE].contains(&own_role);
    report(frame, layout.local_time, layout.imu.filter(|_| is_on_vehicle), distances.collect())
}

fn report(frame: &[u8], time: usize, imu: Option<usize>, distances: Vec<Distance>) -> Report {
    let vector =
        |at: usize| Vector3::from_fn(|axis, _| f32::from_le_bytes(array(frame, at + 4 * axis)));
    let inertial = imu.map(|at| [vector(at).cast(), vector(at + 12).cast()]);
    Report {
        clock: Some(Tick::Milliseconds(u32::from_le_bytes(array(frame, time)))),
        // Modules without an IMU send zeros.
        inertial: inertial.filter(|[_, force]| *force != Vector3::zeros()),
        distances,
        ..Report::default()
    }
}

fn distance(tag: u8, node: u8, range_m: f64) -> Distance {
    Distance { tag: Some(tag.into()), node: node.to_string().into(), range_m }
}

/// From signed millimetres in 24 bits.
fn range_m(bytes: &[u8], at: usize) -> f64 {
    let [low, middle, high] = array(bytes, at);
    f64::from(i32::from_le_bytes([0, low, middle, high]) >> 8) / 1e3
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[at + index])
}

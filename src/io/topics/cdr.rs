//! Writes a ROS 2 message field by field, in CDR.

use nalgebra::{Quaternion, Vector3};

const LITTLE_ENDIAN_CDR: [u8; 4] = [0, 1, 0, 0];
const NS: i64 = 1_000_000_000;

/// `std_msgs/Header`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Header<'a> {
    pub stamp_ns: i64,
    pub frame: &'a str,
}

/// As near as a header can hold it. What is not a number becomes zero, which to ROS is no time.
pub(crate) fn stamp_ns(time_s: f64) -> i64 {
    let time_s = time_s.clamp(i32::MIN.into(), i32::MAX.into());
    time_s as i64 * NS + (time_s.fract() * 1e9).round() as i64
}

pub(crate) struct Message(Vec<u8>);

impl Message {
    pub(crate) fn new() -> Self {
        let mut bytes = Vec::with_capacity(128);
        bytes.extend(LITTLE_ENDIAN_CDR);
        Self(bytes)
    }

    pub(super) fn stamped(header: Header) -> Self {
        Self::new().header(header)
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn header(self, Header { stamp_ns, frame }: Header) -> Self {
        let (sec, nanosec) = (stamp_ns.div_euclid(NS) as i32, stamp_ns.rem_euclid(NS) as u32);
        self.aligned(sec.to_le_bytes()).aligned(nanosec.to_le_bytes()).text(frame)
    }

    /// A number starts at a multiple of its size, counted from the end of the first four bytes.
    pub(super) fn aligned<const N: usize>(mut self, bytes: [u8; N]) -> Self {
        let start = (self.0.len() - LITTLE_ENDIAN_CDR.len()).next_multiple_of(N);
        self.0.resize(LITTLE_ENDIAN_CDR.len() + start, 0);
        self.0.extend(bytes);
        self
    }

    pub(super) fn byte(self, byte: u8) -> Self {
        self.aligned([byte])
    }

    /// A `uint32`, or an `int32` that is not negative.
    pub(super) fn count(self, count: usize) -> Self {
        self.aligned((count as u32).to_le_bytes())
    }

    pub(super) fn text(self, text: &str) -> Self {
        let mut message = self.count(text.len() + 1);
        // Some readers refuse a string with a zero inside.
        message.0.extend(text.bytes().map(|it| if it == 0 { b' ' } else { it }).chain([0]));
        message
    }

    pub(crate) fn floats(self, numbers: &[f64]) -> Self {
        numbers.iter().fold(self, |message, number| message.aligned(number.to_le_bytes()))
    }

    pub(super) fn singles(self, numbers: &[f32]) -> Self {
        numbers.iter().fold(self, |message, number| message.aligned(number.to_le_bytes()))
    }

    pub(super) fn vector(self, vector: &Vector3<f64>) -> Self {
        self.floats(vector.as_slice())
    }

    /// `geometry_msgs/Pose`, or `Transform`.
    pub(super) fn pose(self, position_m: &Vector3<f64>, orientation: &Quaternion<f64>) -> Self {
        self.vector(position_m).floats(orientation.coords.as_slice())
    }

    /// An array of any length.
    pub(super) fn sequence<T>(
        self,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
        write: impl FnMut(Self, T) -> Self,
    ) -> Self {
        let items = items.into_iter();
        let message = self.count(items.len());
        items.fold(message, write)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_time_has_a_stamp() {
        let stamps_ns = [1.25, -0.75, 4e9, f64::NAN].map(stamp_ns);
        assert_eq!(stamps_ns, [1_250_000_000, -750_000_000, i64::from(i32::MAX) * NS, 0]);
        let header = Message::stamped(Header { stamp_ns: stamps_ns[1], frame: "" });
        assert_eq!(
            header.bytes()[4..12],
            [(-1i32).to_le_bytes(), 250_000_000i32.to_le_bytes()].concat()
        );
    }
}

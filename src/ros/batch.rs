//! Merges what several topics have queued into one order.
//!
//! A backlog comes out of DDS one message a topic in turn, so slow topics run ahead of fast ones.
//! Sorting by stamp mends that, but must not move a looping bag's new lap before the old one's end.

use nalgebra::Vector3;
use r2r::builtin_interfaces::msg::Time;

use super::convert::seconds;
use crate::io::log::odometry::Twist;
use crate::types::measurement::Measurement;

/// A step back in time larger than this is no ordinary lateness.
const JUMP_S: f64 = 1.0;
/// A jump begins a lap if this many messages stay back, or all that are queued.
const LAP_MESSAGES: usize = 5;

/// A measurement with those parts of its message that the estimator does not take.
#[derive(Clone, Debug)]
pub(super) struct Arrival {
    pub measurement: Measurement,
    pub stamp: Time,
    /// The sensor's own. Empty where the message names none.
    pub frame: String,
    /// As the odometry's driver gave it.
    pub twist: Option<Twist>,
    pub body_rates_rad_s: Option<Vector3<f64>>,
}

impl Arrival {
    pub(super) fn stamped(stamp: Time, measurement: impl FnOnce(f64) -> Measurement) -> Self {
        Self {
            measurement: measurement(seconds(&stamp)),
            stamp,
            frame: String::new(),
            twist: None,
            body_rates_rad_s: None,
        }
    }
}

/// One topic's arrivals since the last merge.
#[derive(Debug)]
pub(super) struct Queue {
    pub arrivals: Vec<Arrival>,
    /// The last two stamps of this lap. The earlier counts, so one far-future stamp does not.
    recent_s: [f64; 2],
}

impl Default for Queue {
    fn default() -> Self {
        Self { arrivals: Vec::new(), recent_s: [f64::NEG_INFINITY; 2] }
    }
}

/// An arrival's lap within this merge, and the time to sort it by.
type Place = (u32, f64);

impl Queue {
    fn drain_into(&mut self, placed: &mut Vec<(Place, Arrival)>) {
        let mut lap = 0;
        let mut rest = self.arrivals.drain(..);
        while let Some(arrival) = rest.next() {
            let reached_s = self.recent_s[0].min(self.recent_s[1]);
            let is_back = |arrival: &Arrival| arrival.measurement.time_s() < reached_s - JUMP_S;
            let mut time_s = arrival.measurement.time_s();
            if !is_back(&arrival) {
                self.recent_s = [self.recent_s[1], time_s];
            } else if rest.as_slice().iter().take(LAP_MESSAGES - 1).all(is_back) {
                lap += 1;
                self.recent_s = [time_s; 2];
            } else {
                // Stale messages stay where they are: gathered together, they would look like a lap.
                time_s = self.recent_s[1].next_up();
            }
            placed.push(((lap, time_s), arrival));
        }
    }
}

pub(super) fn merge<'a>(queues: impl IntoIterator<Item = &'a mut Queue>) -> Vec<Arrival> {
    let mut placed = Vec::new();
    queues.into_iter().for_each(|queue| queue.drain_into(&mut placed));
    placed.sort_by(|((lap, time_s), first), ((other_lap, other_s), second)| {
        let by_place = lap.cmp(other_lap).then(time_s.total_cmp(other_s));
        by_place.then_with(|| first.measurement.time_order(&second.measurement))
    });
    placed.into_iter().map(|(_, arrival)| arrival).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::measurement::Altitude;

    fn merged(queues: &mut [Queue; 2], stamps_s: [&[f64]; 2]) -> Vec<f64> {
        for (queue, stamps_s) in queues.iter_mut().zip(stamps_s) {
            queue.arrivals.extend(stamps_s.iter().map(|&time_s| {
                Arrival::stamped(Time::default(), |_| {
                    Measurement::Altitude(Altitude { time_s, altitude_m: 0.0 })
                })
            }));
        }
        merge(queues).iter().map(|arrival| arrival.measurement.time_s()).collect()
    }

    #[test]
    fn a_backlog_is_sorted_by_stamp() {
        let order = merged(&mut Default::default(), [&[1.0, 1.2, 1.1, 4.0], &[0.5, 3.0]]);
        assert_eq!(order, [0.5, 1.0, 1.1, 1.2, 3.0, 4.0]);
    }

    #[test]
    fn a_new_lap_stays_after_the_old_one() {
        let mut queues = Default::default();
        merged(&mut queues, [&[58.0, 58.5], &[58.1, 58.2]]);
        let order = merged(&mut queues, [&[59.0, 60.0, 1.0, 2.0], &[1.5, 2.5]]);
        assert_eq!(order, [59.0, 60.0, 1.0, 1.5, 2.0, 2.5]);
        assert_eq!(merged(&mut queues, [&[3.0, 4.0], &[3.5]]), [3.0, 3.5, 4.0]);
    }

    #[test]
    fn one_bad_stamp_begins_no_lap() {
        let order = merged(&mut Default::default(), [&[50.0, 51.0, 7.0, 52.0], &[53.0]]);
        assert_eq!(order, [50.0, 51.0, 7.0, 52.0, 53.0]);
        let order = merged(&mut Default::default(), [&[50.0, 51.0, 9e8, 52.0], &[53.0]]);
        assert_eq!(order, [50.0, 51.0, 52.0, 53.0, 9e8]);
    }
}

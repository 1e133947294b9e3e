//! Tells a bad stamp from a real jump in time, by whether the messages after it follow.

use super::status::{Cause, Counters, Input, event, rejection};
use crate::types::measurement::Measurement;

/// A stamp may always be this far ahead of the newest.
const MIN_LEAD_S: f64 = 1.0;
/// Slow inputs are allowed this many of their usual gaps.
const LEAD_GAPS: f64 = 3.0;
const GAP_DECAY: f64 = 0.95;
/// A jump is believed after this many messages that agree, over at least this much stamp time.
const JUMP_MESSAGES: usize = 5;
const JUMP_SPAN_S: f64 = 0.5;
const MAX_STRAYS: usize = 8192;
/// A timeline shorter than `JUMP_SPAN_S` and this far from the next was itself a bad stamp.
const FALSE_START_S: f64 = 1000.0;
/// A step back by less than this, to well after the start, is a clock being corrected and no loop.
const MAX_CORRECTION_S: f64 = 5.0;
/// A gap in every input at once is reported from this length on.
const LONG_GAP_S: f64 = 10.0;
/// An input is silent when the others are this far ahead of it.
const SILENCE_S: f64 = 3.0;

pub(super) enum Verdict {
    InTime(Measurement),
    /// Dropped, or held until later messages decide.
    Withheld,
    /// Time has moved to where these messages are.
    Jumped {
        messages: Vec<Measurement>,
        jump: Jump,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Jump {
    Forward,
    /// A short way back, which is no bag's doing.
    Correction,
    /// As a clock that is set, or a bag that is wound back.
    Back,
    /// As a bag that loops.
    ToTheStart,
    /// The timeline so far was itself a bad stamp.
    FromFalseStart,
}

#[derive(Clone, Debug)]
pub(super) struct Clock {
    window_s: f64,
    /// The first and the newest stamp.
    span_s: Option<(f64, f64)>,
    newest_by_input_s: [Option<f64>; Input::COUNT],
    usual_gap_s: f64,
    /// An input on another clock began this timeline, and no range has joined it.
    is_foreign: bool,
    /// An unbroken run of messages that do not fit the timeline.
    strays: Vec<(Measurement, Cause)>,
}

impl Clock {
    pub(super) fn new(window_s: f64) -> Self {
        Self {
            window_s,
            span_s: None,
            newest_by_input_s: [None; Input::COUNT],
            usual_gap_s: MIN_LEAD_S,
            is_foreign: false,
            strays: Vec::new(),
        }
    }

    pub(super) fn judge(&mut self, measurement: Measurement, counters: &mut Counters) -> Verdict {
        let time_s = measurement.time_s();
        let (input, (_, newest_s)) =
            (Input::by_clock(&measurement), self.span_s.unwrap_or((time_s, time_s)));
        let cause = if time_s > newest_s + MIN_LEAD_S.max(LEAD_GAPS * self.usual_gap_s) {
            rejection::STAMP_FAR_FUTURE
        } else if time_s >= newest_s - self.window_s {
            // An input whose stamps stand still says nothing against the others' jump.
            let is_own = |(stray, _): &(Measurement, Cause)| Input::by_clock(stray) == input;
            if time_s > newest_s || self.strays.last().is_some_and(is_own) {
                self.drop_strays(counters);
            }
            self.record(&measurement, counters);
            return Verdict::InTime(measurement);
        } else {
            if time_s == 0.0 { rejection::STAMP_ZERO } else { rejection::LATE }
        };
        // An input that is behind but still going forward has a backlog, not a loop.
        let own_newest_s = self.newest_by_input_s[input as usize];
        let is_backlog = cause == rejection::LATE
            && own_newest_s.is_some_and(|own_s| time_s >= own_s - self.window_s.max(MIN_LEAD_S));
        if is_backlog || cause == rejection::STAMP_ZERO {
            counters.rejected.add(cause);
            return Verdict::Withheld;
        }
        self.hold(measurement, cause, counters)
    }

    /// Forgets an input that turned out to be on another clock.
    pub(super) fn disown(&mut self, input: Input) {
        let was_heard = self.newest_by_input_s[input as usize].take().is_some();
        self.is_foreign |= was_heard && self.newest_by_input_s[Input::Ranges as usize].is_none();
    }

    fn hold(&mut self, measurement: Measurement, cause: Cause, counters: &mut Counters) -> Verdict {
        let time_s = measurement.time_s();
        let follows = |(last, last_cause): &(Measurement, Cause)| {
            *last_cause == cause && (-MIN_LEAD_S..FALSE_START_S).contains(&(time_s - last.time_s()))
        };
        if self.strays.len() >= MAX_STRAYS || !self.strays.last().is_some_and(follows) {
            self.drop_strays(counters);
        }
        self.strays.push((measurement, cause));
        let first_s = self.strays[0].0.time_s();
        let (start_s, newest_s) = self.span_s.unwrap_or_default();
        let was_false_start = self.is_foreign
            || (newest_s - start_s < JUMP_SPAN_S && (first_s - newest_s).abs() > FALSE_START_S);
        let is_known = |(stray, _): &(Measurement, Cause)| {
            self.newest_by_input_s[Input::by_clock(stray) as usize].is_some()
        };
        let went_back = cause == rejection::LATE;
        let is_sustained = self.strays.len() >= JUMP_MESSAGES && time_s - first_s >= JUMP_SPAN_S;
        if !is_sustained || (went_back && !was_false_start && !self.strays.iter().any(is_known)) {
            return Verdict::Withheld;
        }
        let messages: Vec<Measurement> = self.strays.drain(..).map(|(stray, _)| stray).collect();
        if was_false_start && !self.is_foreign {
            counters.rejected.add(if newest_s == 0.0 {
                rejection::STAMP_ZERO
            } else if went_back {
                rejection::STAMP_FAR_FUTURE
            } else {
                rejection::LATE
            });
        } else if first_s - newest_s > LONG_GAP_S && !was_false_start {
            counters.events.add(event::TIME_LEAPT);
        }
        let jump = match (was_false_start, went_back) {
            (true, _) => Jump::FromFalseStart,
            (_, true) if (first_s - start_s).abs() <= MIN_LEAD_S => Jump::ToTheStart,
            (_, true) if newest_s - first_s < MAX_CORRECTION_S => Jump::Correction,
            (_, true) => Jump::Back,
            _ => Jump::Forward,
        };
        if jump != Jump::Forward {
            *self = Self::new(self.window_s);
        }
        messages.iter().for_each(|message| self.record(message, counters));
        Verdict::Jumped { messages, jump }
    }

    /// At the end of the input, a few messages after a pause need not last to be believed.
    pub(super) fn release(&mut self, counters: &mut Counters) -> Vec<Measurement> {
        let newest_s = self.span_s.unwrap_or_default().1;
        let follows_pause = |(first, cause): &(Measurement, Cause)| {
            *cause == rejection::STAMP_FAR_FUTURE && first.time_s() - newest_s < FALSE_START_S
        };
        if self.strays.len() < JUMP_MESSAGES || !self.strays.first().is_some_and(follows_pause) {
            return Vec::new();
        }
        let messages: Vec<Measurement> = self.strays.drain(..).map(|(stray, _)| stray).collect();
        messages.iter().for_each(|message| self.record(message, counters));
        messages
    }

    fn drop_strays(&mut self, counters: &mut Counters) {
        self.strays.drain(..).for_each(|(_, cause)| counters.rejected.add(cause));
    }

    fn record(&mut self, measurement: &Measurement, counters: &mut Counters) {
        let (time_s, input) = (measurement.time_s(), Input::by_clock(measurement) as usize);
        let (_, newest_s) = self.span_s.get_or_insert((time_s, time_s));
        if time_s > *newest_s {
            self.usual_gap_s =
                (time_s - *newest_s).min(10.0 * MIN_LEAD_S).max(GAP_DECAY * self.usual_gap_s);
            *newest_s = time_s;
        }
        self.is_foreign &= input != Input::Ranges as usize;
        let own_newest_s = self.newest_by_input_s[input].get_or_insert(time_s);
        if time_s - *own_newest_s > SILENCE_S {
            counters.events.add(event::SILENCES[input]);
        }
        *own_newest_s = own_newest_s.max(time_s);
    }

    /// Why each message that is still held would be rejected.
    pub(super) fn held(&self) -> impl Iterator<Item = Cause> {
        self.strays.iter().map(|(_, cause)| *cause)
    }

    /// The inputs that have stopped while others go on. Ranges are missed even if none ever came.
    /// Fixes stop under every roof.
    pub(super) fn silences(&self) -> impl Iterator<Item = String> {
        Input::ALL.into_iter().filter(|it| *it != Input::Fixes).filter_map(|input| {
            let (start_s, newest_s) = self.span_s?;
            let last_s = self.newest_by_input_s[input as usize]
                .or((input == Input::Ranges).then_some(start_s))?;
            (newest_s - last_s > SILENCE_S).then(|| {
                format!("the {} input has been silent for {:.0} s", input.name(), newest_s - last_s)
            })
        })
    }
}

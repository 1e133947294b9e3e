//! A radio that is read directly, from a serial port or from a capture of its output.

use super::{Field, Setting, Value};

/// A family of radios that print the same format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kit {
    Dwm1001,
    Dwm3001,
    LinkTrack,
    MaUwb,
    Trek1000,
    Dw1000,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct RadioSettings {
    /// Empty for none.
    pub device: String,
    /// `None` tries the usual speeds.
    pub baud: Option<u32>,
    /// `None` recognises the radio by its output.
    pub kit: Option<Kit>,
    /// Of reports that carry no time.
    pub rate_hz: Option<f64>,
    /// Starts a radio that is silent. Empty for the radio's usual way.
    pub command: String,
}

impl Setting for u32 {
    fn value(&self) -> Option<Value> {
        f64::from(*self).value()
    }
}

impl RadioSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        const KITS: &[(&str, Option<Kit>)] = &[
            ("auto", None),
            ("dwm1001", Some(Kit::Dwm1001)),
            ("dwm3001", Some(Kit::Dwm3001)),
            ("linktrack", Some(Kit::LinkTrack)),
            ("mauwb", Some(Kit::MaUwb)),
            ("trek1000", Some(Kit::Trek1000)),
            ("dw1000", Some(Kit::Dw1000)),
        ];
        let mut baud_field = Field::with(&mut self.baud, |it| baud(it.number()?).map(Some));
        baud_field.is_whole = true;
        vec![
            ("input.ranges.device", Field::text(&mut self.device)),
            ("input.ranges.baud", baud_field),
            ("input.ranges.radio", Field::choice(&mut self.kit, KITS)),
            ("input.ranges.rate", Field::with(&mut self.rate_hz, |it| it.positive().map(Some))),
            ("input.ranges.command", Field::text(&mut self.command)),
        ]
    }
}

pub(super) fn baud(number: f64) -> Result<u32, String> {
    if number.fract() == 0.0 && (300.0..=12e6).contains(&number) {
        Ok(number as u32)
    } else {
        Err(format!("expected a speed such as 115200, found {number}"))
    }
}

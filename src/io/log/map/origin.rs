//! The part of `map.yaml` that says which flights it came from.

use std::fmt::Write;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::types::memory::{FlightId, Origin};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FlightEntry {
    name: String,
    revision: u64,
}

pub(super) fn write(text: &mut String, origin: &Origin) -> std::fmt::Result {
    for (index, (flight, revision)) in origin.flights.iter().enumerate() {
        let heading = if index == 0 { "flights:\n" } else { "" };
        writeln!(text, "{heading}  - {{name: \"{flight:016x}\", revision: {revision}}}")?;
    }
    if origin.is_handed { writeln!(text, "handed: true") } else { Ok(()) }
}

pub(super) fn read(flights: &[FlightEntry], is_handed: bool) -> Result<Origin> {
    let mut origin = Origin { is_handed, ..Origin::default() };
    for (index, FlightEntry { name, revision }) in flights.iter().enumerate() {
        let flight = FlightId::from_str_radix(name, 16).ok();
        let flight = flight
            .with_context(|| format!("flights[{index}]: `name` must be 16 hexadecimal digits"))?;
        ensure!(
            origin.flights.insert(flight, *revision).is_none(),
            "flight `{name}` is listed twice"
        );
    }
    Ok(origin)
}

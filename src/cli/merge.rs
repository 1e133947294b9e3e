//! `ro_slam merge`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, anyhow};

use super::progress;
use crate::io::log::{self, Finished};
use crate::site::merge::{MergeError, Merged, merge};
use crate::types::earth::Place;
use crate::types::estimate::BeaconState;
use crate::types::words::counted;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Each a map.yaml, or a folder that holds one. The result is in the first one's frame
    #[arg(value_name = "MAP", required = true)]
    maps: Vec<PathBuf>,
    /// The folder for map.yaml, beacons.csv and, for a map on the Earth, map.geojson
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let file = |path: &PathBuf| if path.is_dir() { path.join("map.yaml") } else { path.clone() };
    let paths: Vec<PathBuf> = arguments.maps.iter().map(file).collect();
    let reading = progress::logged(progress::bar("reading", paths.len() as u64));
    let maps = paths.iter().map(|path| log::map::load(path).inspect(|_| reading.inc(1)));
    let maps = maps.collect::<Result<Vec<_>>>()?;
    drop(reading);
    let merging = progress::logged(progress::spinner("merging"));
    let Merged { map, moved, is_first_mirrored, redundant } =
        merge(&maps).map_err(|error| match error {
            MergeError::Refused { map, refusal } => {
                anyhow!("{} cannot be merged: {refusal}", paths[map].display())
            }
            other => other.into(),
        })?;
    log::results::draft_map(&arguments.out, &map)?.into_iter().try_for_each(Finished::publish)?;
    drop(merging);

    let mut out = std::io::stdout().lock();
    for index in redundant {
        writeln!(out, "skipped   {}: the others hold its flights", paths[index].display())?;
    }
    for (path, _) in paths.iter().zip(&maps).filter(|(_, map)| map.origin.flights.is_empty()) {
        writeln!(out, "cautious  {} does not say which flights it is of", path.display())?;
    }
    if is_first_mirrored {
        writeln!(out, "mirrored  {} was a mirror image, so y is reversed", paths[0].display())?;
    }
    for (id, apart_m) in moved {
        writeln!(out, "moved     {id}: its places in the maps are {apart_m:.2} m apart")?;
    }
    if let Some(georeference) = &map.georeference {
        writeln!(out, "earth     {}", Place::of(georeference))?;
    }
    let count = |state| map.beacons.iter().filter(|beacon| beacon.state == state).count();
    writeln!(
        out,
        "wrote     {}: {}, {} verified and {}, from {}",
        arguments.out.display(),
        counted(count(BeaconState::Anchor), "anchor"),
        count(BeaconState::Verified),
        counted(count(BeaconState::Ambiguous), "ambiguous beacon"),
        counted(map.named_origin().flights.len(), "flight"),
    )?;
    Ok(())
}

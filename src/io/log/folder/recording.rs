//! A log folder that grows during a flight, and can be read whenever the power goes.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::CONFIG_FILE;
use super::writer::{TABLES, table_of, write_row};
use crate::io::device::Shared;
use crate::io::log::atomic::write_durably;
use crate::types::config::{Config, Value, parameter_file};
use crate::types::measurement::Measurement;
use crate::types::words::counted;

const SYNC_PERIOD: Duration = Duration::from_millis(400);
/// A minute of a fast IMU and radio. A memory card can stall for seconds.
const MAX_WAITING: usize = 65_536;
pub(in crate::io::log) const LOADED_MAP_FILE: &str = "loaded_map.yaml";

/// A thread of its own does the writing, so that no pose waits for the disk.
pub(crate) struct Recording {
    queue: SyncSender<Measurement>,
    writer: JoinHandle<()>,
    fault: Shared<Option<String>>,
    unrecorded: u64,
}

impl Recording {
    /// An earlier log in that place gets a number, and its new name is returned.
    pub(crate) fn start(folder: &Path, config: &Config) -> Result<(Self, Option<PathBuf>)> {
        let loaded = &config.input.map_to_load;
        let map = (!loaded.is_empty()).then(|| fs::read(loaded)).transpose();
        let map = map.with_context(|| format!("cannot read {loaded}"))?;
        let earlier = move_aside(folder)?;
        // The inputs' keys say how to read a device or a driver, and would misread these tables.
        let mut settings = config.given.0.clone();
        settings.retain(|key, _| !key.starts_with("input."));
        if let Some(map) = map {
            // The flight may replace the map that it started from.
            write_durably(&folder.join(LOADED_MAP_FILE), map)?;
            settings.insert("map.load".to_owned(), Value::Text(LOADED_MAP_FILE.to_owned()));
        }
        write_durably(&folder.join(CONFIG_FILE), parameter_file(&settings))?;
        let (queue, waiting) = mpsc::sync_channel(MAX_WAITING);
        let (folder, fault) = (folder.to_owned(), Shared::new(None));
        let seen = fault.clone();
        let writer = std::thread::Builder::new().name("recording".to_owned()).spawn(move || {
            if let Err(error) = write(&folder, &waiting) {
                *seen.lock() =
                    Some(format!("the recording in {} has stopped: {error}", folder.display()));
            }
        })?;
        Ok((Self { queue, writer, fault, unrecorded: 0 }, earlier))
    }

    pub(crate) fn add(&mut self, measurement: Measurement) {
        self.unrecorded += u64::from(self.queue.try_send(measurement).is_err());
    }

    pub(crate) fn warning(&self) -> Option<String> {
        warning(&self.fault, self.unrecorded)
    }

    /// Waits until all is on the disk. Gives the last warning.
    pub(crate) fn finish(self) -> Option<String> {
        drop(self.queue);
        let _ = self.writer.join();
        warning(&self.fault, self.unrecorded)
    }
}

fn warning(fault: &Shared<Option<String>>, unrecorded: u64) -> Option<String> {
    let slow = || {
        counted(
            unrecorded,
            "[measurement was|measurements were] not recorded, since the disk is too slow",
        )
    };
    fault.lock().clone().or_else(|| (unrecorded > 0).then(slow))
}

fn move_aside(folder: &Path) -> Result<Option<PathBuf>> {
    let is_taken = |path: &Path| path.symlink_metadata().is_ok();
    let mut names = (1..).map(|number| folder.with_extension(number.to_string()));
    let Some(name) = is_taken(folder).then(|| names.find(|it| !is_taken(it))).flatten() else {
        return Ok(None);
    };
    fs::rename(folder, &name).with_context(|| format!("cannot move {} aside", folder.display()))?;
    Ok(Some(name))
}

fn write(folder: &Path, waiting: &Receiver<Measurement>) -> Result<()> {
    let mut tables: [Option<csv::Writer<File>>; TABLES.len()] = Default::default();
    loop {
        std::thread::sleep(SYNC_PERIOD);
        let began = Instant::now();
        let is_over = loop {
            let measurement = match waiting.try_recv() {
                Ok(measurement) => measurement,
                Err(error) => break error == TryRecvError::Disconnected,
            };
            let index = table_of(&measurement);
            let table = match &mut tables[index] {
                Some(table) => table,
                none => none.insert(create(folder, index)?),
            };
            write_row(table, &measurement)?;
            if began.elapsed() > SYNC_PERIOD {
                break false;
            }
        };
        for table in tables.iter_mut().flatten() {
            table.flush()?;
            table.get_ref().sync_data()?;
        }
        if is_over {
            return Ok(());
        }
    }
}

fn create(folder: &Path, index: usize) -> Result<csv::Writer<File>> {
    let (name, columns) = TABLES[index];
    let mut table = csv::WriterBuilder::new().has_headers(false).from_path(folder.join(name))?;
    table.write_record(columns)?;
    // A name survives a power cut only once its folder is on the disk. Not every system can say so.
    for folder in folder.ancestors().take(3) {
        let _ = File::open(folder).and_then(|it| it.sync_all());
    }
    Ok(table)
}

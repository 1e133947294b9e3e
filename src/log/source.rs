//! A recording of any kind, behind one interface.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::folder::{self, CONFIG_FILE, Folder, RANGES_FILE};
use super::parameters::{Override, load_config};
use super::{Notes, Truth};
use crate::config::Config;
use crate::measurement::Measurement;

/// A log that has been found but not yet read, since reading it takes the settings.
pub(crate) struct Source {
    /// Where `config.yaml` and the truth files may lie.
    folder: Option<PathBuf>,
    ranges_file: PathBuf,
}

/// A log that has been checked from end to end.
pub(crate) struct Log {
    pub measurements: Measurements,
    pub truth: Truth,
    pub notes: Notes,
}

pub(crate) struct Measurements(Folder);

impl Source {
    pub(crate) fn find(path: &Path) -> Result<Self> {
        path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
        let Some(ranges_file) = folder::find(path, RANGES_FILE) else {
            bail!("{}: there is no {RANGES_FILE}", path.display());
        };
        Ok(Self { folder: Some(path.to_owned()), ranges_file })
    }

    /// The given files, or else the log's own settings; then the overrides.
    pub(crate) fn config(&self, files: &[PathBuf], overrides: &[Override]) -> Result<Config> {
        if !files.is_empty() {
            return load_config(files.iter().map(PathBuf::as_path), overrides);
        }
        let own = self.folder.as_deref().and_then(|folder| folder::find(folder, CONFIG_FILE));
        load_config(own.as_deref(), overrides)
    }

    pub(crate) fn open(self, config: &Config) -> Result<Log> {
        let mut notes = Notes::default();
        let units_per_metre = config.input.ranges.units_per_metre.unwrap_or(1.0);
        let measurements =
            Measurements(Folder::open(&self.ranges_file, units_per_metre, &mut notes)?);
        let truth =
            self.folder.map(|folder| folder::read_truth(&folder, &mut notes)).transpose()?;
        Ok(Log { measurements, truth: truth.unwrap_or_default(), notes })
    }
}

impl Measurements {
    pub(crate) fn count(&self) -> usize {
        self.0.count()
    }

    /// Hands over each measurement in the order in which a live node would have got it.
    pub(crate) fn play(self, take: impl FnMut(Measurement) -> Result<()>) -> Result<()> {
        self.0.play(take)
    }
}

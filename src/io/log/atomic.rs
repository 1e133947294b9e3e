//! Files that appear whole or not at all.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use tempfile::{NamedTempFile, TempPath};

const BUFFER_BYTES: usize = 64 * 1024;

/// The hidden files that exist now.
static DRAFTS: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

fn drafts() -> MutexGuard<'static, BTreeSet<PathBuf>> {
    DRAFTS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A signal ends the process without dropping anything, which would leave the drafts behind.
pub(crate) fn remove_drafts_on_interrupt() -> io::Result<()> {
    #[cfg(unix)]
    {
        use signal_hook::consts::{SIGINT, SIGTERM};
        let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM])?;
        std::thread::Builder::new().spawn(move || {
            for signal in signals.forever() {
                // The lock is held to the end, so that no new draft can appear.
                let drafts = drafts();
                drafts.iter().for_each(|path| drop(fs::remove_file(path)));
                let _ = signal_hook::low_level::emulate_default_handler(signal);
            }
        })?;
    }
    Ok(())
}

/// Keeps a draft's name in `DRAFTS`.
struct Listed(PathBuf);

impl Drop for Listed {
    fn drop(&mut self) {
        drafts().remove(&self.0);
    }
}

/// Replaces `path` in one step, making its folder if need be.
pub(crate) fn write_atomically(path: &Path, bytes: impl AsRef<[u8]>) -> Result<()> {
    Draft::holding(path, bytes)?.finish()?.publish()
}

/// As `write_atomically`, and the new content also survives a power cut straight afterwards.
pub(super) fn write_durably(path: &Path, bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut draft = Draft::holding(path, bytes)?;
    draft.flush()?;
    draft.file.get_ref().as_file().sync_all().with_context(|| cannot_write(path))?;
    draft.finish()?.publish()
}

/// A file being written under a hidden name. Dropping it leaves the real one as it was.
pub(crate) struct Draft {
    file: BufWriter<NamedTempFile>,
    listed: Listed,
    destination: PathBuf,
}

/// A draft that is complete, so that a set of files can be published together.
pub(crate) struct Finished {
    /// `None` for a file that this set does not have.
    file: Option<(TempPath, Listed)>,
    destination: PathBuf,
}

impl Draft {
    pub(crate) fn create(destination: &Path) -> Result<Self> {
        ensure!(!destination.is_dir(), "{}: it is a folder", cannot_write(destination));
        let folder = destination.parent().filter(|folder| !folder.as_os_str().is_empty());
        let folder = folder.unwrap_or(Path::new("."));
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot make the folder {}", folder.display()))?;
        let mut drafts = drafts();
        // Opened by hand, since a temporary file's own permissions would hide it from other users.
        let file = tempfile::Builder::new()
            .prefix(".ro_slam-")
            .make_in(folder, |path| fs::File::create_new(path))
            .with_context(|| cannot_write(destination))?;
        drafts.insert(file.path().to_owned());
        let listed = Listed(file.path().to_owned());
        let file = BufWriter::with_capacity(BUFFER_BYTES, file);
        Ok(Self { file, listed, destination: destination.to_owned() })
    }

    pub(crate) fn holding(destination: &Path, bytes: impl AsRef<[u8]>) -> Result<Self> {
        let mut draft = Self::create(destination)?;
        draft.write_all(bytes.as_ref())?;
        Ok(draft)
    }

    pub(crate) fn finish(self) -> Result<Finished> {
        let Self { file, listed, destination } = self;
        let file = file.into_inner().map_err(io::IntoInnerError::into_error);
        let file = file.with_context(|| cannot_write(&destination))?.into_temp_path();
        Ok(Finished { file: Some((file, listed)), destination })
    }

    fn named(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("{}: {error}", cannot_write(&self.destination)))
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map_err(|error| self.named(error))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(|error| self.named(error))
    }
}

impl Seek for Draft {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.file.seek(position).map_err(|error| self.named(error))
    }
}

impl Finished {
    /// Publishing it removes what an earlier run left there.
    pub(super) fn absent(destination: PathBuf) -> Self {
        Self { file: None, destination }
    }

    pub(crate) fn publish(self) -> Result<()> {
        let Some((file, _listed)) = self.file else { return remove_stale(&self.destination) };
        let outcome = file.persist(&self.destination).map_err(|failure| failure.error);
        outcome.with_context(|| cannot_write(&self.destination))
    }
}

/// Removes a file that an earlier run may have left, and that would now mislead.
pub(crate) fn remove_stale(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot remove {}", path.display()))
        }
        _ => Ok(()),
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dropped_draft_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/map.yaml");
        write_atomically(&path, "old").unwrap();
        drop(Draft::holding(&path, "half").unwrap());
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
        assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 1);
        write_durably(&path, "new").unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), "new");
    }
}

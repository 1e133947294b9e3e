//! Opens a serial port, and says what to do where that fails.

use std::io;

use anyhow::{Result, anyhow};
use serial2::{KeepSettings, SerialPort};

use super::{READ_TIMEOUT, WRITE_TIMEOUT};

/// As 8N1 without flow control, for this program alone.
pub(crate) fn open_serial(path: &str, baud: u32) -> Result<SerialPort> {
    // Another program's port must keep its speed, so the lock comes first.
    let opened = SerialPort::open(path, KeepSettings).and_then(|port| lock(&port).map(|()| port));
    let mut port = opened.map_err(|error| anyhow!("cannot open {path}: {}", explained(&error)))?;
    set_baud(&mut port, baud).map_err(|error| anyhow!("{path} refuses {baud} baud: {error}"))?;
    port.set_read_timeout(READ_TIMEOUT)?;
    port.set_write_timeout(WRITE_TIMEOUT)?;
    // What waited in the driver has no time of arrival.
    port.discard_input_buffer()?;
    Ok(port)
}

pub(crate) fn set_baud(port: &mut SerialPort, baud: u32) -> io::Result<()> {
    let mut settings = port.get_configuration()?;
    settings.set_raw();
    settings.set_baud_rate(baud)?;
    port.set_configuration(&settings)
}

#[cfg(unix)]
fn lock(port: &SerialPort) -> io::Result<()> {
    use std::os::fd::AsFd;
    // The lock outlives this copy, since it belongs to the open port.
    match std::fs::File::from(port.as_fd().try_clone_to_owned()?).try_lock() {
        Err(std::fs::TryLockError::WouldBlock) => Err(io::ErrorKind::ResourceBusy.into()),
        _ => Ok(()),
    }
}

/// Elsewhere a port can be opened only once.
#[cfg(not(unix))]
fn lock(_: &SerialPort) -> io::Result<()> {
    Ok(())
}

fn explained(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => {
            "there is no such port; check the cable, and take its name from /dev/serial/by-id"
                .into()
        }
        io::ErrorKind::PermissionDenied => {
            "permission denied; run `sudo usermod -aG dialout $USER`, and log in again".into()
        }
        io::ErrorKind::ResourceBusy => {
            "it is busy; close the program that has it, such as a terminal, a driver or \
             ModemManager, which `fuser -v` names"
                .into()
        }
        _ => format!("{error}; check that it is a serial port"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forbidden_port_names_the_group_to_join() {
        assert!(explained(&io::ErrorKind::PermissionDenied.into()).contains("dialout"));
    }
}

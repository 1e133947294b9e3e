//! `autopilot.on_lost: land`.
//!
//! To the autopilot, the pose is lost when the stream stops. With an IMU, the bounds pass the user's
//! limits some seconds before the state says `lost`, and a landing should not wait for that.

/// A pose that has only jumped is withheld for half as long.
const PATIENCE_S: f64 = 1.0;
const RETRY_S: f64 = 0.3;
const MAX_ATTEMPTS: u8 = 10;

/// One loss gives one landing, so that a pilot who then takes over is not overruled.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Landing {
    /// The autopilot has had no pose that it could lose.
    #[default]
    Idle,
    Watching {
        sent_s: f64,
    },
    Asking {
        attempts: u8,
        last_s: f64,
    },
    /// The autopilot has agreed, or has been asked often enough.
    Asked,
}

impl Landing {
    /// Gives the number of earlier attempts, if the command is to go now.
    pub(super) fn step(&mut self, is_sending: bool, is_armed: bool, now_s: f64) -> Option<u8> {
        let (next, attempts) = match *self {
            _ if is_sending => (Self::Watching { sent_s: now_s }, None),
            _ if !is_armed => (Self::Idle, None),
            Self::Watching { sent_s } if now_s - sent_s >= PATIENCE_S => {
                (Self::Asking { attempts: 1, last_s: now_s }, Some(0))
            }
            Self::Asking { attempts: MAX_ATTEMPTS.., .. } => (Self::Asked, None),
            Self::Asking { attempts, last_s } if now_s - last_s >= RETRY_S => {
                (Self::Asking { attempts: attempts + 1, last_s: now_s }, Some(attempts))
            }
            unchanged => (unchanged, None),
        };
        *self = next;
        attempts
    }

    pub(super) fn note_agreement(&mut self) {
        if self.is_under_way() {
            *self = Self::Asked;
        }
    }

    pub(super) fn is_under_way(self) -> bool {
        matches!(self, Self::Asking { .. } | Self::Asked)
    }
}

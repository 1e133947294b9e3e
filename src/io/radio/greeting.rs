//! What is sent to a radio that stays silent.

use super::dwm3001;
use crate::types::config::{Config, Kit};

const PROMPT: &[u8] = b"dwm>";
/// Longer than the gap between two reports of any radio.
const LISTEN_S: f64 = 1.5;
/// A radio that has ranged before may only be out of reach of its anchors.
const PATIENCE_S: f64 = 5.0;
/// A DWM1001's shell opens at two carriage returns within a second.
const KEY_GAP_S: f64 = 0.1;
/// More bytes than a banner has, in one wait, are from a radio that talks but is not understood.
const MAX_ANSWER_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Listening,
    Knocked,
    AwaitingPrompt,
}

/// `les` stops a DWM1001 that is already ranging, so every command follows a time of listening.
pub(super) struct Greeting {
    /// Sent in place of the DWM1001's keys.
    command: Option<String>,
    may_be_dwm1001: bool,
    step: Step,
    due_s: f64,
    /// What has come since the last step, if it was no report.
    answer: Vec<u8>,
}

impl Greeting {
    pub(super) fn new(config: &Config, now_s: f64) -> Self {
        let radio = &config.input.radio;
        let command = match radio.kit {
            _ if !radio.command.is_empty() => Some(radio.command.clone()),
            Some(Kit::MaUwb) => Some("AT+SETRPT=1".to_owned()),
            Some(Kit::Dwm3001) => initiation(config),
            _ => None,
        };
        Self {
            may_be_dwm1001: radio.kit.is_none_or(|kit| kit == Kit::Dwm1001),
            command,
            step: Step::Listening,
            due_s: now_s + LISTEN_S,
            answer: Vec::new(),
        }
    }

    pub(super) fn hear(&mut self, bytes: &[u8]) {
        let room = MAX_ANSWER_BYTES.saturating_sub(self.answer.len());
        self.answer.extend(bytes.iter().take(room));
    }

    pub(super) fn note_report(&mut self, kit: Option<Kit>, now_s: f64) {
        self.may_be_dwm1001 = kit == Some(Kit::Dwm1001);
        self.go_to(Step::Listening, now_s + PATIENCE_S);
    }

    /// What to send now, if anything.
    pub(super) fn poll(&mut self, now_s: f64) -> Option<String> {
        if now_s < self.due_s {
            return None;
        }
        let has_prompt = self.answer.windows(PROMPT.len()).any(|it| it == PROMPT);
        let (keys, next, wait_s) = match (self.step, &self.command) {
            _ if self.answer.len() >= MAX_ANSWER_BYTES => (None, Step::Listening, LISTEN_S),
            (_, Some(command)) => (Some(format!("{command}\r\n")), Step::Listening, PATIENCE_S),
            _ if !self.may_be_dwm1001 => (None, Step::Listening, LISTEN_S),
            (Step::Listening, _) => (Some("\r".to_owned()), Step::Knocked, KEY_GAP_S),
            (Step::Knocked, _) => (Some("\r".to_owned()), Step::AwaitingPrompt, LISTEN_S),
            (Step::AwaitingPrompt, _) => {
                (has_prompt.then(|| "les\r".to_owned()), Step::Listening, LISTEN_S)
            }
        };
        self.go_to(next, now_s + wait_s);
        keys
    }

    fn go_to(&mut self, step: Step, due_s: f64) {
        // A shell that is already open answers the first carriage return.
        if step != Step::AwaitingPrompt {
            self.answer.clear();
        }
        (self.step, self.due_s) = (step, due_s);
    }
}

/// Has a DWM3001CDK range to the anchors that the settings name by their addresses.
fn initiation(config: &Config) -> Option<String> {
    let numbers = config.site.anchors_m.keys().filter_map(|id| dwm3001::number_of(id));
    let peers: Vec<String> = numbers.map(|it| it.to_string()).collect();
    (!peers.is_empty()).then(|| format!("INITF -MULTI -ADDR=0 -PADDR=[{}]", peers.join(",")))
}

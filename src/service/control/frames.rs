//! Turns captured frames into what monitors get, with their meaning in words.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rtud_image::service::uptime;
use rtud_image::{Layout, SlaveId};

use super::MonitorFrame;
use crate::config::Config;
use crate::line::{Line, Role};
use crate::network::CapturedAdu;
use crate::protocol::{CapturedFrame, FrameOutcome, Mode, Narrator, Rejection, TcpFraming};
use crate::remote::RemoteConfig;

#[derive(Default)]
pub(super) struct FrameDescriber {
    /// For each port and listener. A listener passes on each request together with its reply.
    narrators: HashMap<String, Narrator>,
    /// By the name of each remote that has been heard.
    remotes: HashMap<String, (Arc<RemoteConfig>, Option<Arc<Layout>>)>,
}

fn reason(rejection: Option<Rejection>, slave: Option<SlaveId>, layout: &Layout) -> Option<String> {
    rejection.map(|rejection| slave.map_or(rejection.rule.label().into(), |slave| rejection.explain(layout, slave)))
}

impl FrameDescriber {
    pub fn serial(&mut self, line: &Line, captured: &CapturedFrame, config: &Config) -> MonitorFrame {
        let CapturedFrame { frame, outcome, rejection, slave } = *captured;
        let ascii = line.settings.framing.mode == Mode::Ascii;
        // ASCII has two characters for each byte, and a colon, CR and LF around them.
        let characters = if ascii { 2 * frame.bytes.len() + 3 } else { frame.bytes.len() };
        let is_from = |remote: &&Arc<RemoteConfig>| {
            remote.via.is(&line.settings) && frame.bytes.first() == Some(&remote.rules.id)
        };
        // A device on this line may have the id of one of our slaves on another.
        let layout = match config.remotes.iter().find(is_from) {
            Some(remote) => self.layout_of(remote),
            None => (line.settings.role == Role::Slave).then(|| config.layout.clone()),
        };
        let layout = layout.as_deref();
        let length =
            line.facts.as_ref().filter(|it| it.timing.paced).map_or(Duration::ZERO, |it| it.timing.of(characters));
        let boot = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(uptime());
        let end = boot + frame.end + if outcome.is_some() { Duration::ZERO } else { length };
        let frame = MonitorFrame {
            device: line.settings.device.display().to_string(),
            ascii,
            start: end.saturating_sub(length),
            end,
            bytes: frame.bytes.to_vec(),
            outcome,
            reason: reason(rejection, slave, &config.layout),
            ..MonitorFrame::default()
        };
        if line.settings.role == Role::Master {
            return self.described_for_master(frame, layout);
        }
        self.described(frame, slave, layout)
    }

    fn layout_of(&mut self, remote: &Arc<RemoteConfig>) -> Option<Arc<Layout>> {
        if self.remotes.get(&remote.name).is_none_or(|(known, _)| !Arc::ptr_eq(known, remote)) {
            self.remotes.insert(remote.name.clone(), (remote.clone(), remote.layout().map(Arc::new)));
        }
        self.remotes[&remote.name].1.clone()
    }

    pub fn tcp(
        &mut self,
        listener: &str,
        framing: TcpFraming,
        captured: &CapturedAdu,
        layout: &Layout,
    ) -> MonitorFrame {
        let time = captured.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let text = captured.is_text.then(|| format!("the converter's text \"{}\"", captured.bytes.escape_ascii()));
        let frame = MonitorFrame {
            device: listener.into(),
            start: time,
            end: time,
            bytes: captured.bytes.to_vec(),
            outcome: captured.outcome,
            reason: text.or_else(|| reason(captured.rejection, captured.slave, layout)),
            client: Some(captured.peer.to_string()),
            mbap: framing == TcpFraming::Mbap,
            ..MonitorFrame::default()
        };
        self.described(frame, captured.slave, Some(layout))
    }

    fn described_for_master(&mut self, frame: MonitorFrame, layout: Option<&Layout>) -> MonitorFrame {
        let narrator = self.narrators.entry(frame.device.clone()).or_default();
        narrator.slave = None;
        // A reply that is not the awaited one must not be told with the names of that.
        let stray = |is_reply| Narrator::default().describe(frame.body(), is_reply, None);
        let (meaning, is_reply) = match frame.outcome {
            None => (narrator.describe(frame.body(), Some(false), layout), false),
            Some(FrameOutcome::Answered) => (narrator.describe(frame.body(), Some(true), layout), true),
            Some(FrameOutcome::TooLate) => (stray(Some(true)) + " [dropped: it fits no open request]", true),
            Some(FrameOutcome::OtherSlave) => (stray(None) + " [another master's]", false),
            Some(FrameOutcome::Echo) => ("dropped: echo of our request".into(), false),
            Some(_) => return self.described(frame, None, layout),
        };
        MonitorFrame { meaning, is_reply, ..frame }
    }

    fn described(&mut self, frame: MonitorFrame, slave: Option<SlaveId>, layout: Option<&Layout>) -> MonitorFrame {
        let narrator = self.narrators.entry(frame.device.clone()).or_default();
        narrator.slave = slave;
        let mut describe = |is_reply| narrator.describe(frame.body(), is_reply, layout);
        let remark =
            |verdict: &str| frame.reason.as_ref().map(|reason| format!(" [{verdict}{reason}]")).unwrap_or_default();
        let meaning = match frame.outcome {
            None => describe(Some(true)) + &remark(""),
            Some(FrameOutcome::Answered) => describe(Some(false)),
            Some(FrameOutcome::Broadcast) => describe(Some(false)) + &remark("not executed: "),
            Some(FrameOutcome::OtherSlave) => describe(None) + " [other slave]",
            Some(outcome @ (FrameOutcome::Unanswered | FrameOutcome::TooLate)) if frame.reason.is_none() => {
                format!("{} [{}]", describe(Some(false)), outcome.label())
            }
            Some(FrameOutcome::Unanswered) => describe(Some(false)) + &remark("unanswered: "),
            Some(FrameOutcome::TooLate) => describe(Some(false)) + &remark("too late: "),
            Some(FrameOutcome::Echo) => "dropped: echo of our reply".into(),
            Some(FrameOutcome::BadCrc) if frame.ascii => "dropped: bad LRC".into(),
            Some(FrameOutcome::Parity) => "dropped: parity or framing error".into(),
            Some(FrameOutcome::Gap) => "dropped: gap inside the frame".into(),
            Some(damage) => format!("dropped: {}", frame.reason.as_deref().unwrap_or(damage.label())),
        };
        let is_reply = match frame.outcome {
            None | Some(FrameOutcome::Echo) => true,
            Some(outcome) => outcome == FrameOutcome::OtherSlave && !narrator.saw_request(),
        };
        MonitorFrame { meaning, is_reply, ..frame }
    }
}

//! RTU frames from a serial converter, on a made-up clock.

mod echo;
mod in_step;
mod shared_bus;

use std::time::{Duration, SystemTime};

use rtud::protocol::{
    Backoff, EchoMode, Heard, Rule, SlaveOptions, StreamRules, TcpExchange, TcpFraming, TcpReader, TcpServer, Time,
    with_crc,
};
use rtud_image::service::{Moment, Scratch};
use rtud_image::{Layout, SlaveSpec, Table};

use crate::rig::{ID, hex, ms, plain, rtu};

const READ: &str = "11 03 0000 0001";
const ZERO: &str = "11 03 02 0000";
const WRITE: &str = "11 06 0000 0007";
const SEVEN: &str = "11 03 02 0007";
const HEARTBEAT: &[u8] = b"www.example.com";
/// Less than a pause, and more than the turnaround.
const MOMENT: Duration = Duration::from_millis(20);
/// The time-out of a quick master.
const TIMEOUT: Duration = Duration::from_millis(200);
const NOTHING: [u8; 0] = [];

/// A connection to slave [`ID`], driven as the network thread drives it.
struct Converter {
    reader: TcpReader,
    server: TcpServer,
    now: Time,
    heard: Vec<Heard>,
    replies: Vec<u8>,
    _service: Scratch,
}

impl Converter {
    fn new(shared_bus: bool) -> Self {
        Self::with_echo(shared_bus, EchoMode::Auto)
    }

    fn with_echo(shared_bus: bool, echo: EchoMode) -> Self {
        Self::with(StreamRules { shared_bus, echo, ..StreamRules::default() })
    }

    fn with(rules: StreamRules) -> Self {
        let mut spec = SlaveSpec::new(ID);
        spec.ranges = vec![plain(Table::Holding, 0, 200)];
        let service = Scratch::new(Layout::new(vec![spec]).unwrap()).unwrap();
        let server = TcpServer::new(TcpFraming::Rtu, true, vec![SlaveOptions::new(ID)], service.owner.register_map());
        let now = Duration::from_secs(60);
        let reader = TcpReader::new(StreamRules { framing: TcpFraming::Rtu, ..rules }, now);
        Self { reader, server, now, heard: Vec::new(), replies: Vec::new(), _service: service }
    }

    fn act(&mut self) {
        let (now, mut exchange) = (Moment { uptime: self.now, wall: SystemTime::UNIX_EPOCH }, TcpExchange::default());
        while let Some((frame, heard)) = self.reader.next(self.now) {
            self.server.take(frame, heard, now.uptime, now, &mut exchange);
            self.heard.push(heard);
            let request = frame.to_vec();
            if !exchange.reply.is_empty() {
                self.reader.sent(&request, &exchange.reply, self.now);
                self.replies.extend(&*exchange.reply);
            }
        }
    }

    /// Sends one segment, and returns the replies that come within `time`.
    fn send(&mut self, mut bytes: &[u8], time: Duration) -> Vec<u8> {
        while !bytes.is_empty() {
            let count = std::io::Read::read(&mut bytes, self.reader.room()).unwrap();
            assert!(count > 0, "there is no room");
            self.reader.receive(count, self.now, &mut self.server);
            self.act();
        }
        let end = self.now + time;
        while let Some(deadline) = self.reader.deadline().filter(|&deadline| deadline <= end) {
            self.now = self.now.max(deadline);
            self.reader.idle(self.now, &mut self.server);
            self.act();
            assert!(self.reader.deadline().is_none_or(|next| next > self.now), "it would spin");
        }
        self.now = end;
        std::mem::take(&mut self.replies)
    }

    #[track_caller]
    fn expect(&mut self, request: &str, reply: &str) {
        assert_eq!(self.send(&rtu(request), MOMENT), rtu(reply), "in reply to {request}, after {:?}", self.heard);
    }

    #[track_caller]
    fn ignores(&mut self, bytes: &[u8], time: Duration) {
        assert_eq!(self.send(bytes, time), NOTHING, "in reply to {bytes:02X?}, after {:?}", self.heard);
    }
}

fn both() -> [Converter; 2] {
    [false, true].map(Converter::new)
}

#[test]
fn the_wait_before_dialling_doubles_up_to_a_bound_until_a_connection_lasts() {
    let mut backoff = Backoff::default();
    let lasted = [0, 0, 10, 0, 4999, 0, 0, 5000, 0].map(ms);
    assert_eq!(lasted.map(|it| backoff.wait_after(it)), [250, 500, 1000, 2000, 4000, 5000, 5000, 250, 500].map(ms));
}

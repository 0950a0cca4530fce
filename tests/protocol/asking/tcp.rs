//! Finding handed-over requests in a stream, and telling a client that has given up from one that asks ahead.

use rtud::protocol::{EchoMode, Heard, StreamRules, TcpFraming, TcpReader, TcpServer, Time, with_crc};

use super::*;

struct Stream {
    reader: TcpReader,
    server: TcpServer,
    now: Time,
    _rig: Rig,
}

impl Stream {
    fn new(framing: TcpFraming, shared_bus: bool) -> Self {
        let mut options = None;
        let (rig, _) = rig_with(|plan| {
            plan.options.handovers.push(handover(6, Some((7001, 7999)), Some(6)));
            options = Some(plan.options.clone());
        });
        let server =
            TcpServer::new(framing, true, options.into_iter().collect(), rig.service.owner.network_register_map());
        let now = Time::from_secs(60);
        Self {
            reader: TcpReader::new(StreamRules { framing, shared_bus, ..Default::default() }, now),
            server,
            now,
            _rig: rig,
        }
    }

    fn receive(&mut self, bytes: &[u8]) {
        self.reader.room()[..bytes.len()].copy_from_slice(bytes);
        self.reader.receive(bytes.len(), self.now, &mut self.server);
    }

    /// What is there after `time`.
    fn frames(&mut self, time: Duration) -> Vec<(Vec<u8>, Heard)> {
        self.now += time;
        self.reader.idle(self.now, &mut self.server);
        std::iter::from_fn(|| self.reader.next(self.now).map(|(frame, heard)| (frame.to_vec(), heard))).collect()
    }

    /// Lets `request` wait while each of `later` comes after its pause. Returns whether it is still wanted, and which of
    /// those are.
    fn wait_with(&mut self, request: &[u8], later: &[(u64, &[u8])]) -> (bool, Vec<bool>) {
        self.receive(request);
        assert_eq!(self.frames(ms(0)).len(), 1);
        self.reader.begin_wait(request, self.now + ASK_TIMEOUT, self.now);
        let mut is_wanted = true;
        for &(pause, frame) in later {
            self.now += ms(pause);
            self.receive(frame);
            is_wanted &= self.reader.watch(self.now).is_none();
        }
        self.reader.end_wait();
        (is_wanted, self.frames(ms(0)).iter().map(|(_, heard)| *heard == Heard::Request).collect())
    }
}

fn mbap(transaction: u8, body: &str) -> Vec<u8> {
    [vec![0, transaction, 0, 0, 0, hex(body).len() as u8], hex(body)].concat()
}

#[test]
fn a_request_is_cut_by_its_length_or_else_by_a_pause_and_never_by_a_crc_inside_it() {
    for shared_bus in [false, true] {
        let nested = with_crc(&[rtu("11 42 01"), hex("0203")].concat());
        for (frame, is_prompt) in [(with_crc(&rtu("11 41")), true), (rtu("11 06 1B59 3FC00000"), true), (nested, false)]
        {
            for split in 1..frame.len() {
                let mut stream = Stream::new(TcpFraming::Rtu, shared_bus);
                stream.receive(&frame[..split]);
                assert_eq!(stream.frames(ms(1)), []);
                stream.receive(&frame[split..]);
                let found = stream.frames(ms(if is_prompt { 5 } else { 120 }));
                let requests: Vec<_> = found.iter().filter(|it| it.1 == Heard::Request).map(|it| &it.0).collect();
                // On a bus, a good CRC just before a gap may be another frame's end. That costs a retry.
                let is_lost = shared_bus && !is_prompt && split == 5;
                assert_eq!(requests, [&frame][usize::from(is_lost)..], "split at {split}, shared: {shared_bus}");
            }
        }
    }
}

#[test]
fn in_rtu_framing_any_later_request_means_that_the_master_has_moved_on() {
    let (command, read) = (rtu(COMMAND), rtu("11 03 0000 0001"));
    let wait = |later: &[(u64, &[u8])]| Stream::new(TcpFraming::Rtu, false).wait_with(&command, later);
    assert_eq!(wait(&[(0, &read), (19, &rtu("11 41 0000"))]), (true, vec![true, true]));
    assert_eq!(wait(&[(0, &command), (0, &command)]), (false, vec![false, true]));
    assert_eq!(wait(&[(0, &read), (20, &read)]), (false, vec![false, true]));
    assert_eq!(wait(&[(50, b"www.example.com")]), (true, vec![false]));
}

#[test]
fn in_mbap_framing_only_a_retry_does() {
    let [first, retry] = [1, 2].map(|id| mbap(id, COMMAND));
    let (read, write) = (mbap(3, "11 03 0000 0001"), mbap(4, "11 06 0001 0001"));
    let wait = |later: &[(u64, &[u8])]| Stream::new(TcpFraming::Mbap, false).wait_with(&first, later);
    assert_eq!(wait(&[(19, &retry)]), (true, vec![true]));
    assert_eq!(wait(&[(0, &first), (0, &first)]), (false, vec![false, true]));
    assert_eq!(wait(&[(20, &retry)]), (false, vec![true]));
    assert_eq!(wait(&[(50, &read), (50, &read)]), (true, vec![true, true]));
    assert_eq!(wait(&[(50, &read), (50, &retry)]), (false, vec![true, true]));
    assert_eq!(wait(&[(50, &write), (50, &retry)]), (true, vec![true, true]));
    assert_eq!(wait(&[(50, &write), (50, &write)]), (true, vec![false, true]));
}

#[test]
fn a_client_that_closes_its_side_later_than_it_asks_has_given_up() {
    for (pause, is_wanted) in [(19, true), (20, false)] {
        let mut stream = Stream::new(TcpFraming::Mbap, false);
        stream.reader.begin_wait(&mbap(1, COMMAND), stream.now + ASK_TIMEOUT, stream.now);
        stream.reader.closed(stream.now + ms(pause));
        assert_eq!(stream.reader.watch(stream.now + ms(pause)).is_none(), is_wanted);
    }
}

#[test]
fn on_a_shared_bus_a_reply_may_take_its_whole_time_but_yields_to_any_traffic() {
    let mut stream = Stream::new(TcpFraming::Rtu, true);
    stream.receive(&rtu(COMMAND));
    assert_eq!(stream.frames(ms(5)).len(), 1);
    stream.reader.begin_wait(&rtu(COMMAND), stream.now + ms(5000), stream.now);
    stream.now += ms(4000);
    assert_eq!(stream.reader.watch(stream.now), None);
    stream.receive(&[5]);
    assert_eq!(stream.reader.watch(stream.now), Some(Rule::Undecided));
}

#[test]
fn the_echo_of_a_reply_that_looks_like_another_request_starts_no_loop() {
    for (echo, most) in [(EchoMode::Auto, 0), (EchoMode::Silent, 2)] {
        let mut stream = Stream::new(TcpFraming::Rtu, false);
        stream.reader =
            TcpReader::new(StreamRules { framing: TcpFraming::Rtu, echo, ..Default::default() }, stream.now);
        let frame = |number: u8| with_crc(&[0x11, 65, 0, number]);
        let executed = (0..100).take_while(|&number| {
            stream.reader.sent(&frame(number), &frame(number + 1), stream.now);
            stream.receive(&frame(number + 1));
            stream.frames(ms(1))[0].1 == Heard::Request
        });
        assert_eq!(executed.count(), most);
    }
}

//! Points that masters write one register at a time, on a made-up clock.

use std::time::{Duration, SystemTime};

use proptest::prelude::*;
use rtud::config::{Config, Flags};
use rtud::protocol::{TcpExchange, TcpFraming, TcpServer};
use rtud_image::Image;
use rtud_image::service::{Moment, Scratch};

use crate::rig::ms;

struct Slave {
    config: Config,
    server: TcpServer,
    image: Image,
    service: Scratch,
    now: Duration,
}

impl Slave {
    fn new(partial_writes: &str, keys: &str) -> Self {
        let text = format!(
            "[[slave]]\nid = 1\npartial_writes = '{partial_writes}'
            point = {{ name = 'limit', table = 'holding', address = 0, {keys} }}"
        );
        let config = Config::parse(&text, "rtud.toml".as_ref(), &Flags::default()).unwrap();
        let service = Scratch::new((*config.layout).clone()).unwrap();
        let server = TcpServer::new(TcpFraming::Mbap, true, config.slave_options.clone(), service.owner.register_map());
        Self { config, server, image: Image::open(&service.name).unwrap(), service, now: Duration::from_secs(100) }
    }

    /// Says whether the write was acknowledged.
    fn write(&mut self, master: u64, address: u16, word: u16) -> bool {
        let request = [[0, 0], [0, 0], [0, 6], [1, 6], address.to_be_bytes(), word.to_be_bytes()].concat();
        let mut exchange = TcpExchange::default();
        self.now += ms(10);
        self.server.set_requester(rtud::protocol::Requester { host: 0, master });
        self.server.answer(&request, Moment { uptime: self.now, wall: SystemTime::UNIX_EPOCH }, &mut exchange);
        *exchange.reply == *request
    }

    fn write_all(&mut self, parts: &[(u16, u16)]) -> i128 {
        assert!(parts.iter().all(|&(address, word)| self.write(1, address, word)));
        self.value()
    }

    fn reload(&mut self) {
        let owner = &mut self.service.owner;
        owner.switch(owner.prepare(self.config.layout.clone(), None).unwrap(), &Default::default(), true).unwrap();
        self.server.rebind(self.config.slave_options.clone(), owner.register_map());
    }

    fn value(&self) -> i128 {
        self.image.get("limit").unwrap().as_int().unwrap()
    }
}

#[test]
fn a_retried_half_is_not_the_start_of_the_next_value() {
    let mut slave = Slave::new("together", "type = 'i32'");
    assert_eq!(slave.write_all(&[(0, 0), (1, 800), (1, 800), (0, 0xFFFF)]), 800);
    assert_eq!(slave.write_all(&[(1, 0xFD44)]), -700);
    assert_eq!(slave.write_all(&[(1, 5), (0, 1)]), 0x1_0005, "the order may change until it is a habit");
}

#[test]
fn the_retry_of_a_refused_value_is_refused_too() {
    let mut slave = Slave::new("together", "type = 'i32', max = 1000");
    assert_eq!(
        [(0, 0), (1, 1001), (1, 1001)].map(|(address, word)| slave.write(1, address, word)),
        [true, false, false]
    );
    assert_eq!(slave.write_all(&[(0, 0), (1, 1000)]), 1000);
}

#[test]
fn a_stated_order_holds_from_the_first_write() {
    assert_eq!(Slave::new("ascending", "type = 'u32'").write_all(&[(1, 1), (0, 2), (1, 2)]), 0x2_0002);
    assert_eq!(Slave::new("descending", "type = 'u32'").write_all(&[(0, 1), (1, 2), (0, 2)]), 0x2_0002);
}

#[test]
fn a_slow_master_that_is_first_heard_between_halves_is_understood() {
    for ([first, last], stored) in [([0, 1], [0, 3, 4, 5]), ([1, 0], [0, 0, 0, 5])] {
        let mut slave = Slave::new("together", "type = 'u32'");
        slave.write_all(&[(last, 1)]);
        let values = [2, 3, 4, 5].map(|word| {
            slave.now += ms(3000);
            slave.write_all(&[(first, word), (last, word)])
        });
        assert_eq!(values, stored.map(|word| 0x1_0001 * word));
    }
}

/// A slave whose master has shown that it writes the lower address first.
fn accustomed() -> Slave {
    let mut slave = Slave::new("together", "type = 'u32'");
    assert_eq!(slave.write_all(&[(0, 1), (1, 1), (0, 2), (1, 2), (0, 3), (1, 3)]), 0x3_0003);
    slave
}

#[test]
fn a_master_that_changes_its_order_gets_only_values_that_are_right_either_way() {
    let mut slave = accustomed();
    assert_eq!(slave.write_all(&[(1, 4), (0, 4), (1, 5), (0, 5), (1, 6)]), 0x3_0003);
    assert_eq!(slave.write_all(&[(0, 5)]), 0x5_0006);
}

#[test]
fn after_a_lost_beginning_a_pause_shows_where_the_next_value_begins() {
    let mut slave = accustomed();
    slave.write_all(&[(1, 4)]);
    slave.now += ms(100);
    assert_eq!(slave.write_all(&[(0, 5), (1, 5)]), 0x5_0005);
}

#[test]
fn late_halves_and_late_retries_begin_no_value() {
    let mut slave = accustomed();
    slave.now += ms(60_000);
    assert_eq!(slave.write_all(&[(1, 3), (0, 4), (1, 4)]), 0x4_0004);
    let mut slave = Slave::new("together", "type = 'u32'");
    for word in [1, 2] {
        slave.write_all(&[(0, word)]);
        slave.now += ms(1100);
        slave.write_all(&[(1, word)]);
    }
    assert_eq!(slave.write_all(&[(0, 3)]), 0);
}

#[test]
fn a_late_first_value_does_not_settle_the_order() {
    let mut slave = Slave::new("together", "type = 'u32'");
    slave.write_all(&[(1, 1)]);
    slave.now += ms(1100);
    assert_eq!(slave.write_all(&[(0, 1), (1, 2), (0, 2), (1, 3)]), 0);
}

#[test]
fn another_master_may_have_another_order() {
    let mut slave = accustomed();
    assert!(slave.write(2, 1, 800) && slave.write(2, 0, 0));
    assert_eq!(slave.value(), 800);
}

#[test]
fn registers_that_a_master_has_never_sent_are_in_no_value() {
    let mut slave = Slave::new("together", "type = 'u64'");
    let before = slave.write_all(&[(0, 7), (1, 7), (2, 0), (3, 9)]);
    for _ in 0..9 {
        assert!(slave.write(2, 3, 9) && slave.write(2, 2, 0));
    }
    assert_eq!(slave.value(), before);
}

#[test]
fn a_retry_on_a_new_connection_begins_no_value() {
    let mut slave = Slave::new("together", "type = 'u32'");
    slave.write_all(&[(0, 1), (1, 1)]);
    for (address, word) in [(1, 1), (0, 2), (1, 2)] {
        slave.write(2, address, word);
        assert_eq!(slave.value(), 0x1_0001);
    }
    slave.now += ms(100);
    assert!(slave.write(2, 0, 3) && slave.write(2, 1, 3));
    assert_eq!(slave.value(), 0x3_0003);
}

/// What happens to one part of a value.
#[derive(Clone, Copy, Debug)]
enum Fate {
    Arrives,
    /// Its reply is lost, and the master repeats it after this many milliseconds.
    Repeated(u64),
    /// It is lost, and the master repeats it after this many milliseconds.
    Delayed(u64),
    /// It is lost, and the master gives the value up.
    Abandoned,
    /// It is lost, and the master goes on with its next part.
    Skipped,
    AfterReload,
}

fn fates() -> impl Strategy<Value = Fate> {
    prop_oneof![
        8 => Just(Fate::Arrives),
        2 => (0..1500u64).prop_map(Fate::Repeated),
        1 => (0..1500u64).prop_map(Fate::Delayed),
        1 => Just(Fate::Abandoned),
        1 => Just(Fate::Skipped),
        1 => Just(Fate::AfterReload),
    ]
}

/// Every register of its nth value holds the same word, and no other value has that word.
struct Master {
    number: u64,
    is_descending: bool,
    value: u16,
    next_part: u16,
    /// A part of this value, and one of the value before it, never came.
    has_lost: [bool; 2],
}

proptest! {
    #[test]
    fn every_stored_value_is_one_that_a_master_meant(
        width in 2..=4u16,
        is_stated: bool,
        descending: [bool; 3],
        turns in prop::collection::vec((0..3usize, fates()), 0..150),
    ) {
        let order = if !is_stated { "together" } else if descending[0] { "descending" } else { "ascending" };
        let mut slave = Slave::new(order, &format!("type = 'u{}'", 16 * width));
        let mut masters = [0, 1, 2].map(|at| Master {
            number: at as u64,
            is_descending: descending[if is_stated { 0 } else { at }],
            value: 1 + 1000 * at as u16,
            next_part: 0,
            has_lost: [false; 2],
        });
        let whole = |word: u16| (0..width).fold(0, |value, _| value << 16 | i128::from(word));
        // Each master has shown its order, and at the end each must get a whole value through again.
        let calm = |values: u16| (0..3).flat_map(move |at| vec![(at, Fate::Arrives); usize::from(values * width)]);
        let (start, end) = (usize::from(9 * width), usize::from(9 * width) + turns.len());
        let mut long_pauses = 0;
        for (turn, (at, fate)) in calm(3).chain(turns).chain(calm(2)).enumerate() {
            let master = &mut masters[at];
            let address = if master.is_descending { width - 1 - master.next_part } else { master.next_part };
            if turn < start && turn % usize::from(3 * width) == 0 {
                slave.now += ms(100_000);
            } else if turn >= end && master.next_part == 0 {
                slave.now += ms(1100);
            }
            // If two values in a row lose parts, what is left of them can be just what one would have sent. And three
            // stops before one register look like a master that begins with it.
            let fate = match fate {
                Fate::Skipped | Fate::Abandoned if master.has_lost[1] => Fate::Arrives,
                Fate::Repeated(pause) if !is_stated && long_pauses == 1 => Fate::Repeated(pause % 20),
                Fate::Delayed(pause) if !is_stated && long_pauses == 1 => Fate::Delayed(pause % 20),
                fate => fate,
            };
            match fate {
                Fate::Repeated(_) => prop_assert!(slave.write(master.number, address, master.value)),
                Fate::AfterReload => slave.reload(),
                _ => {}
            }
            if let Fate::Repeated(pause) | Fate::Delayed(pause) = fate {
                slave.now += ms(pause);
                long_pauses += u32::from(pause >= 20);
            }
            if matches!(fate, Fate::Skipped | Fate::Abandoned) {
                master.has_lost[0] = true;
            } else {
                prop_assert!(slave.write(master.number, address, master.value));
            }
            let stored = slave.value();
            prop_assert_eq!(stored, whole(stored as u16), "{:#X} in turn {}", stored, turn);
            master.next_part += 1;
            if master.next_part == width || matches!(fate, Fate::Abandoned) {
                let is_second_calm = turn >= end && (turn - end) % usize::from(2 * width) >= usize::from(width);
                if turn < start || is_second_calm {
                    prop_assert_eq!(stored, whole(master.value));
                }
                (master.value, master.next_part, master.has_lost) = (master.value + 1, 0, [false, master.has_lost[0]]);
            }
        }
    }
}

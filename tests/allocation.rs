//! The line thread allocates nothing, whatever the bus brings. The allocator is this program's own, so the test is.
#![allow(unsafe_code)]

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rtud::config::{Config, Flags};
use rtud::line::{Activity, Hooks, Line, Notifier, OpenedPort, SaveRequests};
use rtud::protocol::master::{Request, Transaction};
use rtud::protocol::{Bytes, Decision, EchoMode, FrameOutcome, Mode, with_crc};
use rtud_image::service::Scratch;
use rtud_image::{AddressRange, Table};
use support::{PATIENCE, Rig, eventually, hex};

/// Calls to the allocator by threads named "line".
static CALLS: AtomicU64 = AtomicU64::new(0);

struct Counting;

fn count() {
    let mut name = [0u8; 16];
    // SAFETY: PR_GET_NAME writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    CALLS.fetch_add(name.starts_with(b"line\0").into(), Ordering::Relaxed);
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller keeps `alloc`'s contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count();
        // SAFETY: the caller keeps `dealloc`'s contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const SLAVE: &str = "
[[slave]]
id = 17
coil = '0-1999'
discrete = '0-99'
holding = '0-199'
holes = 0xFFFF
ignore_writes = true
partial_writes = 'together'
fifo = 300
watchdog = '1h'
ask_timeout = '100ms'
function = [{ code = 65, length = 1 }, { code = 66 }]
file = { number = 1 }
point = [
    { name = 'a', table = 'holding', address = 0, type = 'f32', scale = 2, min = 0, max = 9, persist = true, ask = true },
    { name = 'b', table = 'holding', address = 2, type = 'string', length = 4, max_age = '1ms', fallback = 'none' },
    { name = 'l', table = 'coil', address = 1, ask = true, safe = false },
    { name = 'c', table = 'holding', address = 4, bit = 3 },
    { name = 'd', table = 'input', address = 0, type = 'i64', max_age = '1ms', fallback = -1 },
    { name = 'e', table = 'input', address = 9, type = 'u16', max_age = '1ms' },
    { name = 'f', table = 'holding', address = 90, type = 'bcd32', value = 'first(e, age(e), hypot(atan2(a, 1), 3))' },
    { name = 'k', table = 'input', address = 5, type = 'u16', plausible = [1, 2], fallback = 1 },
    { name = 'g', table = 'holding', address = 92, type = 'u48' },
    { name = 'h', table = 'holding', address = 95, type = 'i16', bits = '4-7' },
    { name = 'i', table = 'holding', address = 93, type = 'u16', alone = true },
    { name = 'j', table = 'holding', address = 96, type = 'u16', controls = 'id' },
]";
const REQUESTS: &str = "01 0000 07D0, 02 0000 0010, 03 0000 007D, 04 0000 0008, 04 0009 0001, 05 0001 FF00, 06 0004 0008, \
    06 0001 0000, 06 FFFF 0000, 07, 08 0000 1234, 08 000B 0000, 08 000A 0000, 08 0002 0000, 08 0001 FF00, 09, 0B, 0C, \
    0F 0000 0009 02 FF01, 10 0000 0004 08 3F80 0000 4142 4344, 10 0000 0002 04 7F80 0000, 11, 14 07 06 0001 0000 0008, \
    15 09 06 0001 0000 0001 0007, 16 0004 00F0 0005, 17 0000 0010 0020 0001 02 0001, 18 012C, 2B 0E 03 00, \
    06 005C 0001, 10 005D 0003 06 0002 0003 0040, 03 005D 0001, 06 0060 0011, 06 0060 0000, 41 01, 42";

#[test]
fn the_line_thread_never_calls_the_allocator() {
    std::thread::Builder::new()
        .name("line".into())
        .spawn(|| drop(std::hint::black_box(vec![1])))
        .unwrap()
        .join()
        .unwrap();
    assert!(CALLS.load(Ordering::Relaxed) > 0, "the allocator does not count");
    for (mode, keys) in [(Mode::Rtu, ""), (Mode::Rtu, "timing = 'strict'"), (Mode::Ascii, "mode = 'ascii'")] {
        let rig = Rig::new();
        let (bus, text) = (rig.bus("a"), format!("[[line]]\ndevice = 'a'\necho = false\n{keys}\n{SLAVE}"));
        let config = Config::parse(&text, &rig.path("rtud.toml"), &Flags::default()).unwrap();
        let (image, settings) = (Scratch::new((*config.layout).clone()).unwrap(), &config.lines[0].settings);
        let save_requests = Arc::new(SaveRequests::new().unwrap());
        save_requests.settle(u64::MAX, true);
        let activity = Some(Arc::new(Activity::new().unwrap()));
        let hooks = Hooks { save_requests: Some(save_requests), activity, ..Hooks::unattended().unwrap() };
        let mut line = Line::new(
            settings.clone(),
            Vec::new(),
            image.owner.register_map(),
            hooks.clone(),
            Notifier::new().unwrap(),
        );
        let questions = hooks.questions.clone();
        line.rebind(config.slave_options, image.owner.register_map(), hooks);
        // It stands in for the applications, and leaves function 66 to time out.
        std::thread::spawn(move || {
            while Arc::strong_count(&questions) > 1 {
                questions.notifier.wait(Some(Duration::from_millis(100)));
                while let Some((asker, question)) = questions.next() {
                    match question.pdu[0] {
                        66 => {}
                        65 => questions.decide(asker, question.id, Decision::Ok([1, 2][..].into())),
                        5 => questions.decide(asker, question.id, Decision::Exception(7)),
                        _ => questions.decide(asker, question.id, Decision::Ok(Bytes::default())),
                    }
                }
            }
        });
        let mut opened = OpenedPort::new(settings).unwrap();
        opened.await_silence();
        line.attach(opened, EchoMode::Auto);
        line.watch(true);
        line.start().unwrap();
        eventually("the thread is in its loop", || line.report(|_, current| current));
        let before = CALLS.load(Ordering::Relaxed);

        let ask = |pdu: &str| {
            bus.send(&mode.encode(&hex(&format!("11 {pdu}"))));
            assert!(bus.frame(PATIENCE).is_some(), "{pdu}");
        };
        let application = rtud_image::Image::open(&image.name).unwrap();
        for pdu in (0..6).flat_map(|_| REQUESTS.split(',')) {
            application.set("holding:100", [1, 2, 3]).unwrap();
            ask(pdu);
        }
        let frames =
            || line.report(|report, _| FrameOutcome::ALL.map(|it| report.statistics.frames(it)).iter().sum::<u64>());
        let unanswered = ["00 06 0020 0001", "00 0F 0000 0002 01 03", "00 41 02", "05 03 0000 0001"]
            .map(|body| mode.encode(&hex(body)).to_vec());
        for bytes in unanswered.into_iter().chain([[b":", &[b'1'; 900][..], b"\r\n"].concat()]) {
            let seen = frames();
            bus.send(&bytes);
            eventually("the frame is counted", || frames() > seen);
            std::thread::sleep(Duration::from_millis(100));
        }
        std::fs::File::create(image.owner.path()).unwrap();
        ask("03 0000 0010");
        ask("06 0020 0002");
        assert_eq!(CALLS.load(Ordering::Relaxed), before, "with {keys:?}");

        // Nobody has emptied the monitor's queue, and what it had no room for is counted without waiting for a frame.
        let seen = frames() + line.report(|report, _| report.statistics.frames(FrameOutcome::Answered));
        let recorded = std::iter::from_fn(|| line.next_captured()).count() as u64;
        assert!(recorded < seen);
        assert_eq!(recorded + line.take_unseen(), seen);
    }
    polling_and_overhearing_allocate_nothing();
}

/// It is called by the test above, since they share the count.
fn polling_and_overhearing_allocate_nothing() {
    for role in ["master", "listen"] {
        let rig = Rig::new();
        let (bus, text) = (rig.bus("a"), format!("[[line]]\ndevice = 'a'\nrole = '{role}'\n[[slave]]\nid = 17"));
        let config = Config::parse(&text, &rig.path("rtud.toml"), &Flags::default()).unwrap();
        let (image, settings) = (Scratch::new((*config.layout).clone()).unwrap(), &config.lines[0].settings);
        let notifier = || Notifier::new().unwrap();
        let hooks = Hooks::unattended().unwrap();
        let mut line = Line::new(settings.clone(), Vec::new(), image.owner.register_map(), hooks, notifier());
        let mut tap = line.tap(Arc::new(notifier()));
        line.attach(OpenedPort::new(settings).unwrap(), EchoMode::Auto);
        line.watch(true);
        line.start().unwrap();
        eventually("the thread is in its loop", || line.report(|_, current| current));
        let before = CALLS.load(Ordering::Relaxed);

        let request = Request::read(1, Table::Holding, AddressRange::at(0));
        let replies = ["01 03 02 0007", "01 83 02", "02 03 02 0007", "01 03 0005 0001"].map(|it| with_crc(&hex(it)));
        for bytes in replies.into_iter().chain([vec![1, 3, 2, 0, 7, 0, 0], Vec::new()]) {
            if role == "master" {
                tap.begin(Transaction { request, pause: Duration::ZERO, timeout: Duration::from_millis(100) });
                assert!(bus.frame(PATIENCE).is_some());
                bus.send(&bytes);
                eventually("the transaction ends", || tap.take_completion().is_some());
            } else {
                // Nobody empties the tap's queue.
                bus.send(&[with_crc(request.body()), bytes].concat().repeat(20));
                std::thread::sleep(Duration::from_millis(100));
            }
        }
        assert!(line.report(|report, _| report.statistics.frames(FrameOutcome::OtherSlave)) > 0);
        assert_eq!(CALLS.load(Ordering::Relaxed), before, "as {role}");
    }
}

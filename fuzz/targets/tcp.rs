//! Any TCP stream, in both framings and from a shared bus. There is always room to read, and each reply fits its request.
#![no_main]

use std::io::Read;
use std::time::Duration;

use rtud::protocol::{Heard, StreamRules, TcpExchange, TcpFraming, TcpReader, TcpServer};
use rtud_fuzz::{CONFIG, scratch};
use rtud_image::service::{Moment, Scratch};

thread_local!(static IMAGE: Scratch = {
    let service = scratch();
    service.owner.remove();
    service
});

fn act(reader: &mut TcpReader, server: &mut TcpServer, now: Moment) {
    let (framing, mut exchange) = (server.framing, TcpExchange::default());
    while let Some((frame, heard)) = reader.next(now.uptime) {
        server.take(frame, heard, now.uptime, now, &mut exchange);
        if let ([unit, function, ..], [asked_unit, asked, ..]) = (framing.body(&exchange.reply), framing.body(frame)) {
            assert_eq!((heard, unit, function | 0x80), (Heard::Request, asked_unit, asked | 0x80));
            let request = frame.to_vec();
            reader.sent(&request, &exchange.reply, now.uptime);
        }
    }
}

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    for (framing, shared_bus) in [(TcpFraming::Mbap, false), (TcpFraming::Rtu, false), (TcpFraming::Rtu, true)] {
        let register_map = IMAGE.with(|image| image.owner.register_map());
        let mut server = TcpServer::new(framing, true, CONFIG.slave_options.clone(), register_map);
        let (mut rest, mut now) = (stream, Moment::now());
        let mut reader = TcpReader::new(StreamRules { framing, shared_bus, ..StreamRules::default() }, now.uptime);
        // Each segment has its length and the milliseconds of silence after it in front.
        while let [length, silence, bytes @ ..] = rest {
            let mut segment;
            (segment, rest) = bytes.split_at(bytes.len().min(usize::from(*length) + 1));
            let count = segment.read(reader.room()).unwrap();
            assert!(segment.is_empty(), "there is no room");
            if count > 0 {
                reader.receive(count, now.uptime, &mut server);
            }
            act(&mut reader, &mut server, now);
            now.uptime += Duration::from_millis((*silence).into());
            reader.idle(now.uptime, &mut server);
            act(&mut reader, &mut server, now);
        }
    }
});

//! A master's end of a Modbus TCP connection.

use rtud::protocol::master::{Failure, MbapMaster, Request, Transaction};
use rtud_image::{AddressRange, Table};

use super::bus::{TIMEOUT, ms};
use crate::hex::hex;

/// Asks for one register, and returns the request.
fn ask(master: &mut MbapMaster, at: u64) -> Vec<u8> {
    let request = Request::read(1, Table::Holding, AddressRange::at(5));
    master.begin(Transaction { request, pause: ms(0), timeout: TIMEOUT });
    master.send(ms(at)).unwrap().to_vec()
}

fn outcome(master: &mut MbapMaster) -> Option<Result<Vec<u8>, Failure>> {
    Some(master.take_completion()?.reply.map(|body| body.to_vec()))
}

#[test]
fn only_the_open_transactions_reply_counts_in_whatever_pieces_it_comes() {
    let mut master = MbapMaster::new(ms(0));
    assert_eq!(ask(&mut master, 0), hex("0001 0000 0006 01 03 0005 0001"));
    master.idle(TIMEOUT);
    assert_eq!(outcome(&mut master), Some(Err(Failure::Timeout)));
    ask(&mut master, 200);
    let others = "0001 0000 0005 01 03 02 0063  0002 0000 0005 02 03 02 0063  0002 0000 0007 01 03 04 0063 0063";
    for byte in hex(&format!("{others} 0002 0000 0005 01 03 02 0007")) {
        assert_eq!(outcome(&mut master), None);
        master.receive(&[byte], ms(210));
    }
    assert_eq!(outcome(&mut master), Some(Ok(hex("01 03 02 0007"))));
}

#[test]
fn a_cut_reply_is_not_completed_by_the_next_bytes() {
    let reply = hex("0001 0000 0005 01 03 02 0007");
    let mut master = MbapMaster::new(ms(0));
    ask(&mut master, 0);
    master.receive(&reply[..9], ms(5));
    master.receive(&reply, ms(6));
    assert_eq!((outcome(&mut master), master.is_out_of_step()), (Some(Err(Failure::Damaged)), true));

    let mut master = MbapMaster::new(ms(0));
    ask(&mut master, 0);
    master.receive(&reply[..9], ms(5));
    master.idle(TIMEOUT);
    assert_eq!((outcome(&mut master), master.is_out_of_step()), (Some(Err(Failure::Damaged)), true));
}

#[test]
fn the_pause_also_follows_the_connection() {
    let (mut master, request) = (MbapMaster::new(ms(1000)), Request::read(1, Table::Coil, AddressRange::at(0)));
    master.begin(Transaction { request, pause: ms(500), timeout: TIMEOUT });
    assert_eq!((master.send(ms(1499)).is_some(), master.deadline()), (false, Some(ms(1500))));
    assert!(master.send(ms(1500)).is_some());
}

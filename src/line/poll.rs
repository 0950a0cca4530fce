//! The loop of a master's line thread. Like a slave's, it never allocates, logs, touches a file or waits for anyone.

use std::io;
use std::sync::atomic::Ordering;

use rtud_image::service::uptime;

use super::Port;
use super::direction::Transceiver;
use super::worker::Outlet;
use crate::protocol::master::Master;
use crate::protocol::{Char, Timing};

/// Carries out the tap's transactions until it is told to stop. An error means that the port is gone.
pub(super) fn run(
    master: &mut Master,
    outlet: &mut Outlet,
    transceiver: &mut Transceiver,
    timing: &Timing,
) -> io::Result<()> {
    let room = &mut [Char::default(); Port::READ_SIZE];
    while !outlet.shared.finish.load(Ordering::Acquire) {
        outlet.shared.rounds.fetch_add(1, Ordering::Relaxed);
        // Silence is vouched for up to the moment before the look that finds nothing.
        let now = uptime();
        let read = transceiver.port.read(room)?;
        let mut observer = outlet.observer(transceiver);
        match read {
            Some((chars, at)) => {
                master.receive(chars, at.uptime, &mut observer);
                observer.note_traffic();
            }
            None => master.idle(now, &mut observer),
        }
        trade(master, outlet);
        let due = master.due();
        if read.is_none()
            && due.is_some_and(|due| now >= due)
            && let Some(wire) = master.wire()
        {
            let start = uptime();
            // A request that the port did not take whole gets no reply, and so times out.
            transceiver.send(&wire, timing)?;
            let mut observer = outlet.observer(transceiver);
            master.sent(&wire, start, &mut observer);
            observer.note_traffic();
            continue;
        }
        outlet.share(master.echo(), |report| master.fill(report));
        // Waking early and watching the port for the rest keeps the scheduler's latency off the wire.
        let wake = [due.map(|due| due.saturating_sub(timing.lead)), master.deadline()].into_iter().flatten().min();
        if read.is_none() && wake.is_none_or(|wake| wake > now) {
            outlet.sleep(Some(transceiver), wake);
        }
    }
    Ok(())
}

/// Hands back the transaction that has ended, and takes the next.
fn trade(master: &mut Master, outlet: &mut Outlet) {
    let completion = master.take_completion();
    let Some(tap) = &mut outlet.tap else { return };
    if let Some(completion) = completion {
        tap.complete(completion);
    }
    if master.is_idle()
        && let Some(transaction) = tap.next_transaction()
    {
        master.begin(transaction, uptime());
    }
}

//! A device for rtud to poll: registers on a pseudo-terminal, with the same values in both tables.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use rtud::protocol::{frame_length, with_crc};

use super::{Bus, eventually};

#[derive(Default)]
pub struct DeviceState {
    /// Others get exception 02, unless `fills_gaps`.
    pub registers: BTreeMap<u16, u16>,
    pub fills_gaps: bool,
    pub is_silent: bool,
    /// From a request to its reply.
    pub delay: Duration,
    /// The exception that writes get.
    pub refusal: Option<u8>,
    /// The address and PDU of each.
    pub requests: Vec<Vec<u8>>,
    is_unplugged: bool,
}

/// Dropping it is unplugging the adapter.
pub struct Device {
    state: Arc<Mutex<DeviceState>>,
    thread: Option<JoinHandle<()>>,
}

impl Device {
    /// Each block has its first address.
    pub fn on(bus: Bus, blocks: &[(u16, &[u16])]) -> Self {
        let registers = blocks.iter().flat_map(|&(first, values)| (first..).zip(values.iter().copied())).collect();
        let state = Arc::new(Mutex::new(DeviceState { registers, ..DeviceState::default() }));
        let shared = state.clone();
        let serve = move || {
            let mut heard = Vec::new();
            while !shared.lock().unwrap().is_unplugged {
                heard.extend(bus.take(Duration::from_millis(10)));
                while let Some(length) = frame_length(&heard) {
                    let delay = shared.lock().unwrap().delay;
                    std::thread::sleep(delay);
                    let reply = shared.lock().unwrap().answer(&heard[..length - 2]);
                    reply.inspect(|reply| bus.send(&with_crc(reply)));
                    heard.drain(..length);
                }
            }
        };
        Self { state, thread: Some(std::thread::spawn(serve)) }
    }

    pub fn state(&self) -> MutexGuard<'_, DeviceState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The requests so far that are no reads.
    pub fn writes(&self) -> Vec<Vec<u8>> {
        self.state().requests.iter().filter(|request| request[1] > 4).cloned().collect()
    }

    /// Waits for several more requests, so that whatever was due before now has been sent and its reply taken.
    pub fn await_polls(&self) {
        let before = self.state().requests.len();
        eventually("the device is polled", || self.state().requests.len() >= before + 6);
    }
}

impl DeviceState {
    fn answer(&mut self, request: &[u8]) -> Option<Vec<u8>> {
        self.requests.push(request.into());
        let word = |at: usize| u16::from_be_bytes([request[at], request[at + 1]]);
        let exception = |code| vec![request[0], request[1] | 0x80, code];
        Some(match (request[1], self.refusal) {
            _ if self.is_silent => return None,
            (3 | 4, _) => {
                let register = |address| self.registers.get(&address).copied().or(self.fills_gaps.then_some(0));
                match (word(2)..word(2) + word(4)).map(register).collect::<Option<Vec<_>>>() {
                    Some(values) => {
                        let data = values.into_iter().flat_map(u16::to_be_bytes);
                        [request[0], request[1], 2 * word(4) as u8].into_iter().chain(data).collect()
                    }
                    None => exception(2),
                }
            }
            (_, Some(code)) => exception(code),
            (6 | 16, None) => {
                let places = if request[1] == 6 { 4..6 } else { 7..request.len() };
                self.registers.extend((word(2)..).zip(places.step_by(2).map(word)));
                request[..6].into()
            }
            _ => exception(1),
        })
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.state().is_unplugged = true;
        self.thread.take().map(JoinHandle::join);
    }
}

/// A float as two registers.
pub fn float(value: f32) -> [u16; 2] {
    [(value.to_bits() >> 16) as u16, value.to_bits() as u16]
}

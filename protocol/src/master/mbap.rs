//! A master's end of a Modbus TCP connection, where the transaction id says which request a reply is for.

use super::{Body, Completion, Failure, Request, Transaction};
use crate::{Adu, MBAP_HEADER, TcpFraming, Time};

#[derive(Clone, Copy)]
enum State {
    Idle,
    Pausing(Transaction),
    AwaitingReply { request: Request, until: Time },
    Done(Completion),
}

/// It is used as [`Master`](super::Master) is.
pub struct MbapMaster {
    state: State,
    transaction_id: u16,
    input: Vec<u8>,
    /// The end of the latest transaction, or the start of the connection.
    quiet_since: Time,
    unexpected: u16,
    is_out_of_step: bool,
}

impl MbapMaster {
    pub fn new(now: Time) -> Self {
        let input = Vec::new();
        Self { state: State::Idle, transaction_id: 0, input, quiet_since: now, unexpected: 0, is_out_of_step: false }
    }

    pub fn begin(&mut self, transaction: Transaction) {
        self.state = State::Pausing(transaction);
    }

    /// When [`idle`](Self::idle) or [`send`](Self::send) next has something to do.
    pub fn deadline(&self) -> Option<Time> {
        match self.state {
            _ if self.is_out_of_step => Some(Time::ZERO),
            State::Pausing(transaction) => Some(self.quiet_since + transaction.pause),
            State::AwaitingReply { until, .. } => Some(until),
            State::Idle | State::Done(_) => None,
        }
    }

    /// The request, once it is due.
    pub fn send(&mut self, now: Time) -> Option<Adu> {
        let State::Pausing(Transaction { request, timeout, pause }) = self.state else { return None };
        (now >= self.quiet_since + pause).then_some(())?;
        self.state = State::AwaitingReply { request, until: now + timeout };
        self.transaction_id = self.transaction_id.wrapping_add(1);
        // Without a check on the data, a reply that was cut short would be completed by the bytes of the next.
        self.is_out_of_step |= !self.input.is_empty();
        Some(*Adu::default().push_words(&[self.transaction_id, 0, request.body().len() as u16]).extend(request.body()))
    }

    /// Takes the bytes of one read.
    pub fn receive(&mut self, bytes: &[u8], now: Time) {
        self.input.extend(bytes);
        let mut reply = None;
        while !self.is_out_of_step {
            match TcpFraming::Mbap.request_length(&self.input) {
                Ok(None) => break,
                Ok(Some(length)) => {
                    let adu: Vec<_> = self.input.drain(..length).collect();
                    match reply.is_none() && self.is_awaited(&adu, now) {
                        true => reply = Some(Body::from(&adu[MBAP_HEADER..])),
                        false => self.unexpected = self.unexpected.saturating_add(1),
                    }
                }
                Err(_) => self.is_out_of_step = true,
            }
        }
        // What is left over may be the rest of that which has made up for a reply that was too short.
        self.is_out_of_step |= reply.is_some() && !self.input.is_empty();
        if self.is_out_of_step {
            self.input.clear();
            self.finish(Err(Failure::Damaged), now);
        } else if let Some(reply) = reply {
            self.finish(Ok(reply), now);
        }
    }

    fn is_awaited(&self, adu: &[u8], now: Time) -> bool {
        let State::AwaitingReply { request, until } = self.state else { return false };
        now <= until && adu[..2] == self.transaction_id.to_be_bytes() && request.is_answered_by(&adu[MBAP_HEADER..])
    }

    /// Takes note that it is `now`.
    pub fn idle(&mut self, now: Time) {
        if matches!(self.state, State::AwaitingReply { until, .. } if now >= until) {
            self.is_out_of_step |= !self.input.is_empty();
            self.finish(Err(if self.is_out_of_step { Failure::Damaged } else { Failure::Timeout }), now);
        }
    }

    fn finish(&mut self, reply: Result<Body, Failure>, at: Time) {
        if let State::AwaitingReply { .. } = self.state {
            let unexpected = std::mem::take(&mut self.unexpected);
            self.state = State::Done(Completion { reply, at, unexpected, is_shared: false });
            self.quiet_since = at;
        }
    }

    /// Whether it is no longer known where a reply begins, so that the connection must be closed.
    pub fn is_out_of_step(&self) -> bool {
        self.is_out_of_step
    }

    pub fn is_done(&self) -> bool {
        matches!(self.state, State::Done(_))
    }

    pub fn take_completion(&mut self) -> Option<Completion> {
        let State::Done(completion) = self.state else { return None };
        self.state = State::Idle;
        Some(completion)
    }
}

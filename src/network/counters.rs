//! Counting what a listener has seen.

use rtud_control::status::ListenerCounters;

use crate::protocol::{FrameOutcome, Heard, Rule, TcpError, TcpExchange};

/// Counts a frame, and says what has become of it.
pub(super) fn count(counters: &mut ListenerCounters, heard: Heard, exchange: &TcpExchange) -> FrameOutcome {
    let (rule, is_answered) = (exchange.rejection.map(|rejection| rejection.rule), !exchange.reply.is_empty());
    let (counter, outcome) = match heard {
        Heard::Request if is_answered => (&mut counters.requests, FrameOutcome::Answered),
        Heard::Request => (&mut counters.requests, FrameOutcome::Unanswered),
        Heard::Missed(_) => (&mut counters.requests, FrameOutcome::TooLate),
        Heard::Broadcast => (&mut counters.broadcasts, FrameOutcome::Broadcast),
        Heard::Foreign => (&mut counters.other_slaves, FrameOutcome::OtherSlave),
        Heard::Echo { .. } => (&mut counters.echoes, FrameOutcome::Echo),
        Heard::Text => (&mut counters.heartbeats, FrameOutcome::Malformed),
        Heard::Damage | Heard::Unreadable(TcpError::BadCrc) => (&mut counters.bad_crcs, FrameOutcome::BadCrc),
        Heard::Unreadable(TcpError::BadProtocolId) => (&mut counters.bad_protocol_ids, FrameOutcome::Malformed),
        Heard::Unreadable(TcpError::BadLength) => (&mut counters.bad_lengths, FrameOutcome::Malformed),
    };
    *counter += 1;
    counters.unanswered += u64::from(matches!(outcome, FrameOutcome::Unanswered | FrameOutcome::TooLate));
    counters.exceptions += u64::from(rule.is_some() && is_answered);
    counters.refused_writes += u64::from(rule == Some(Rule::NotWritable));
    counters.unknown_units += u64::from(rule == Some(Rule::UnknownUnit));
    counters.guessed_echoes += u64::from(heard == Heard::Echo { is_guess: true });
    outcome
}

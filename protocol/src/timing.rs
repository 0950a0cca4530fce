//! How long things take on one line.

use std::time::Duration;

/// An instant, as the time since the machine started.
pub type Time = Duration;

/// What the kernel's worker may add to a port's own delay on a busy machine.
const KERNEL_DELAY: Duration = Duration::from_millis(10);
/// Covers a 16 ms USB timer twice over, and a 48-byte FIFO at 19200 baud.
const UNKNOWN_HOLD: Duration = Duration::from_millis(40);
/// The shortest timer of a USB adapter.
const USB_FRAME: Duration = Duration::from_millis(1);
/// Characters of silence after which a UART hands over a partly filled FIFO.
const FIFO_TIMEOUT: u32 = 4;

/// How frames are told apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Strictness {
    /// By silence, length and CRC together, allowing for how the port delivers bytes
    Auto,
    /// By t1.5 and t3.5 to the letter
    Strict,
}

/// How a port hands received bytes over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Batching {
    Unknown,
    /// When it has this many, or the line falls silent.
    Fifo(u16),
    /// This often, as USB adapters do.
    Timer(Duration),
}

impl std::fmt::Display for Batching {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Unknown => f.write_str("unknown"),
            Self::Fifo(depth) => write!(f, "{depth} bytes"),
            Self::Timer(period) => write!(f, "{period:?}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// One character on the wire.
    pub character: Duration,
    pub t15: Duration,
    pub t35: Duration,
    /// From the end of a request to the start of its reply.
    pub turnaround: Duration,
    /// How long before the turnaround ends a request is executed, so that the reply is ready on time.
    pub lead: Duration,
    /// How long the bus driver is on before and after each reply, by which its echo comes later.
    pub driver_delay: Duration,
    pub batching: Batching,
    /// Whether characters really take their time, as they do not on a pseudo-terminal.
    pub paced: bool,
}

impl Timing {
    /// The standard's times (Serial 2.5.1.1) for characters of `bits` bits, start and stop bits included.
    pub fn new(baud: u32, bits: u32) -> Self {
        let time_of = |bits: u32| Duration::from_nanos((u64::from(bits) * 1_000_000_000).div_ceil(baud.into()));
        // The standard's character has 11 bits. Counting no fewer keeps t3.5 as long as an 8N1 master may expect.
        let nominal = time_of(bits.max(11));
        let (t15, t35) = match baud {
            ..=19200 => (nominal * 3 / 2, nominal * 7 / 2),
            _ => (Duration::from_micros(750), Duration::from_micros(1750)),
        };
        let character = time_of(bits);
        Self {
            character,
            t15,
            t35,
            turnaround: t35,
            lead: Duration::ZERO,
            driver_delay: Duration::ZERO,
            batching: Batching::Unknown,
            paced: true,
        }
    }

    /// The time that `count` characters take on the wire.
    pub fn of(&self, count: usize) -> Duration {
        self.character * count as u32
    }

    /// What is left of the time between two reads after the second one's `count` characters have had theirs.
    pub(crate) fn silence(&self, between: Duration, count: usize) -> Duration {
        between.saturating_sub(self.of(count))
    }

    /// The most silence that a sender leaves among `count` characters of one batch: up to t1.5 before each. A longer
    /// gap than three characters would make a FIFO hand over early.
    pub(crate) fn slowest_sender(&self, count: usize) -> Duration {
        self.t15.min(self.of(3)) * count as u32
    }

    /// After a read of `count` bytes, the longest that the port may keep the next ones of the same frame back.
    pub fn hold(&self, count: usize) -> Duration {
        let fifo = |depth: usize| self.of(depth) + self.character * FIFO_TIMEOUT + KERNEL_DELAY;
        // After a full batch the frame may go on. It looks one short if the driver has dropped a stray for its error.
        let filling = |depth: usize| fifo(depth) + self.slowest_sender(depth);
        let hold = match self.batching {
            Batching::Unknown => filling(count.min(64)).max(fifo(16)).max(UNKNOWN_HOLD),
            Batching::Fifo(depth) if count + 1 >= usize::from(depth) => filling(depth.into()),
            Batching::Fifo(depth) => fifo(depth.into()),
            Batching::Timer(period) => period + fifo(0),
        };
        hold.max(self.t35)
    }

    /// The longest that the port itself keeps the last character of a frame back, if that is known.
    pub(crate) fn port_delay(&self) -> Option<Duration> {
        match self.batching {
            Batching::Unknown => None,
            Batching::Fifo(_) => Some(self.character * FIFO_TIMEOUT),
            Batching::Timer(period) => Some(period + USB_FRAME),
        }
    }

    /// The size of a full batch, if the port is known to be a UART with a FIFO.
    pub(crate) fn fifo_depth(&self) -> Option<usize> {
        match self.batching {
            Batching::Fifo(depth) if self.paced => Some(depth.into()),
            _ => None,
        }
    }

    /// How long a timer may have kept even a lone byte back.
    pub(crate) fn tick(&self) -> Duration {
        match self.batching {
            Batching::Unknown => USB_FRAME,
            Batching::Fifo(_) => Duration::ZERO,
            Batching::Timer(period) => period,
        }
    }

    /// The silence after which a request is executed.
    pub(crate) fn patience(&self) -> Duration {
        self.turnaround.saturating_sub(self.lead)
    }
}

//! Why a request gets no normal reply.

use rtud_image::service::RequestError;
use rtud_image::{Access, AddressRange, Layout, Point, SlaveId, SlaveState, Table};
use serde::{Deserialize, Serialize};

/// The exception codes that rtud sends (Application 7).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exception {
    Function,
    Address,
    Value,
    Failure,
    Busy,
    /// No slave has the unit id of a request over TCP.
    NoSuchUnit,
    /// Any code that an application has chosen.
    Other(u8),
}

impl Exception {
    pub fn code(self) -> u8 {
        match self {
            Self::Function => 1,
            Self::Address => 2,
            Self::Value => 3,
            Self::Failure => 4,
            Self::Busy => 6,
            Self::NoSuchUnit => 0x0B,
            Self::Other(code) => code,
        }
    }
}

/// In place of a result, while it is up to an application.
pub(crate) const UNDECIDED: Rejection = Rejection { exception: None, rule: Rule::Undecided, subject: None };

/// The rule that turned a request down. The names are those of `rtud status --json`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    UnknownFunction,
    InvalidRequest,
    Undeclared,
    ReadOnly,
    Partial,
    OutsideLimits,
    FifoCount,
    Stale,
    Busy,
    Failed,
    Offline,
    ListenOnly,
    ImageDamaged,
    NotSaved,
    BroadcastsOff,
    NotARequest,
    OtherTraffic,
    Unconfirmed,
    Overdue,
    IdTaken,
    NotWritable,
    SerialOnly,
    UnknownUnit,
    Undecided,
    Refused,
    NoApplication,
    ApplicationLate,
    ApplicationFailed,
    PartlyHandedOver,
    Superseded,
    Crossed,
    /// One of a later release.
    #[serde(other)]
    Unknown,
}

impl Rule {
    /// As a person reads it.
    pub fn label(self) -> &'static str {
        match self {
            Self::UnknownFunction => "function not served",
            Self::InvalidRequest => "invalid quantity, length or value",
            Self::Undeclared => "undeclared",
            Self::ReadOnly => "read-only",
            Self::Partial => "partial write",
            Self::OutsideLimits => "outside the limits",
            Self::FifoCount => "FIFO count over 31",
            Self::Stale => "stale",
            Self::Busy => "state busy",
            Self::Failed => "state failed",
            Self::Offline => "state offline",
            Self::ListenOnly => "listen-only mode",
            Self::ImageDamaged => "image damaged",
            Self::NotSaved => "state file not saved",
            Self::BroadcastsOff => "broadcasts = false",
            Self::NotARequest => "a reply with our id, not a request",
            Self::OtherTraffic => "other traffic followed within the turnaround",
            Self::Unconfirmed => "other traffic followed within the hold time",
            Self::Overdue => "overdue after a stall",
            Self::IdTaken => "the id is invalid or taken",
            Self::NotWritable => "the listener is read-only",
            Self::SerialOnly => "a diagnostic for serial lines only",
            Self::UnknownUnit => "no slave has this unit id",
            Self::Undecided => "the master moved on before the application answered",
            Self::Refused => "the application's decision",
            Self::NoApplication => "no application answers it",
            Self::ApplicationLate => "the application did not answer within ask_timeout",
            Self::ApplicationFailed => "the application ended, or dropped the request",
            Self::PartlyHandedOver => "only partly in the range of a `function`",
            Self::Superseded => "a later write to its addresses came before the application answered",
            Self::Crossed => "a retry that may have crossed our late reply",
            Self::Unknown => "a rule of a later release",
        }
    }

    /// Whether it is about a request that an application decides on.
    pub fn concerns_applications(self) -> bool {
        (Self::Undecided..=Self::Crossed).contains(&self)
    }
}

/// The addresses that a rule was applied to. It names no point itself, so that a line thread can copy it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subject {
    pub table: Table,
    pub range: AddressRange,
    /// The bits of each register, which tell the points of one register apart. `None` if no point is meant.
    mask: Option<u16>,
}

impl Subject {
    fn of(point: &Point) -> Self {
        Self { table: point.table, range: point.range(), mask: Some(point.encoding.mask()) }
    }

    /// The point that `layout` has there.
    pub fn point(self, layout: &Layout, slave: SlaveId) -> Option<&Point> {
        layout.slave(slave)?.points_in(self.table, self.range).iter().find(|point| Self::of(point) == self)
    }
}

/// What a request gets instead of a normal reply, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rejection {
    /// `None` for silence.
    pub exception: Option<Exception>,
    pub rule: Rule,
    pub subject: Option<Subject>,
}

impl Rejection {
    pub(crate) fn silence(rule: Rule) -> Self {
        Self { exception: None, rule, subject: None }
    }

    pub(crate) fn exception(exception: Exception, rule: Rule) -> Self {
        Self { exception: Some(exception), rule, subject: None }
    }

    /// What the bus makes of the image's refusal, for which `point` may be to blame.
    pub(crate) fn of_error(error: RequestError, point: Option<&Point>) -> Self {
        let is_writable = point.is_some_and(|point| point.access == Access::ReadWrite);
        let rejection = match error {
            RequestError::Undeclared(table, range) => {
                return Self { subject: Some(Subject { table, range, mask: None }), ..Exception::Address.into() };
            }
            RequestError::Protected if is_writable => Self::exception(Exception::Address, Rule::Partial),
            RequestError::Protected => Self::exception(Exception::Address, Rule::ReadOnly),
            RequestError::Value if point.is_some_and(|it| it.controls_id) => {
                Self::exception(Exception::Value, Rule::IdTaken)
            }
            RequestError::Value if point.is_some() => Self::exception(Exception::Value, Rule::OutsideLimits),
            RequestError::Value => Exception::Value.into(),
            RequestError::NeedsConsent => return UNDECIDED,
            RequestError::Stale => Self::exception(Exception::Failure, Rule::Stale),
            RequestError::Silence => Self::silence(Rule::Stale),
            RequestError::State(SlaveState::Busy) => Exception::Busy.into(),
            RequestError::State(SlaveState::Offline) => Self::silence(Rule::Offline),
            RequestError::State(_) => Exception::Failure.into(),
            _ => Self::exception(Exception::Failure, Rule::ImageDamaged),
        };
        Self { subject: point.map(Subject::of), ..rejection }
    }

    /// The rule in words, with the point's name or the addresses. This allocates.
    pub fn explain(&self, layout: &Layout, slave: SlaveId) -> String {
        let rule = self.rule.label();
        let Some(subject) = self.subject else { return rule.into() };
        match subject.point(layout, slave) {
            Some(point) => format!("{rule}: {}", point.name),
            None => format!("{rule}: {}:{}", subject.table, subject.range),
        }
    }
}

impl From<Exception> for Rejection {
    /// The exception for its plainest reason.
    fn from(exception: Exception) -> Self {
        let rule = match exception {
            Exception::Function => Rule::UnknownFunction,
            Exception::Address => Rule::Undeclared,
            Exception::Value => Rule::InvalidRequest,
            Exception::Failure => Rule::Failed,
            Exception::Busy => Rule::Busy,
            Exception::NoSuchUnit => Rule::UnknownUnit,
            Exception::Other(_) => Rule::Refused,
        };
        Self::exception(exception, rule)
    }
}

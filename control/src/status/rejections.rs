//! A slave's rejected requests, with each reason once.

use rtud_protocol::Rule;

use super::SlaveStatus;
use crate::words::some;

/// The requests that one rule gave one answer.
pub struct Rejections {
    pub rule: Rule,
    /// Such as "exception 02".
    pub answer: String,
    /// The rule, with some of the points or addresses.
    pub reason: String,
    pub requests: u64,
    /// As for [`Rejected`](super::Rejected).
    pub seconds_ago: Option<f64>,
    /// None has come lately, or their cause is gone.
    pub is_past: bool,
}

impl SlaveStatus {
    pub fn rejections(&self) -> Vec<Rejections> {
        let mut all: Vec<_> = self.rejected.iter().collect();
        let kind = |it: &super::Rejected| (it.seconds_ago.is_some(), it.rule, it.exception);
        all.sort_by_key(|it| kind(it));
        let summary = |group: &[&super::Rejected]| {
            let (first, label) = (group[0], group[0].rule.label());
            let subjects = some(group.iter().filter_map(|it| it.reason.strip_prefix(label)?.strip_prefix(": ")));
            let has_ended = match first.rule {
                Rule::Stale => self.state.is_some() && self.lacks.is_empty() && self.invalid_points.is_empty(),
                Rule::Busy | Rule::Failed | Rule::Offline => self.state.as_deref() == Some("ready"),
                Rule::NoApplication => self.asks.iter().all(|asked| asked.process.is_some()),
                Rule::ListenOnly => !self.listen_only,
                _ => false,
            };
            Rejections {
                rule: first.rule,
                answer: first.exception.map_or("no reply".into(), |code| format!("exception {code:02X}")),
                reason: if subjects.is_empty() { label.into() } else { format!("{label}: {subjects}") },
                requests: group.iter().map(|it| it.requests).sum(),
                seconds_ago: group.iter().filter_map(|it| it.seconds_ago).reduce(f64::min),
                is_past: has_ended || first.seconds_ago.is_some(),
            }
        };
        all.chunk_by(|a, b| kind(a) == kind(b)).map(summary).collect()
    }
}

/// In JSON, the rules about applications have a list of their own. Released programs fail on a rule in `rejected` that
/// they do not know.
pub(super) mod lists {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::status::Rejected;

    #[derive(Serialize, Deserialize)]
    struct Lists<T> {
        #[serde(default = "Vec::new")]
        rejected: Vec<T>,
        #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
        rejected_asks: Vec<T>,
    }

    pub fn serialize<S: Serializer>(all: &[Rejected], serializer: S) -> Result<S::Ok, S::Error> {
        let (rejected_asks, rejected) = all.iter().partition(|it| it.rule.concerns_applications());
        Lists::<&Rejected> { rejected, rejected_asks }.serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Rejected>, D::Error> {
        Lists::deserialize(deserializer).map(|lists| lists.rejected.into_iter().chain(lists.rejected_asks).collect())
    }
}

//! Every key of the configuration file, by section.

/// The keys that one kind of section may have.
pub struct Schema {
    /// As a message names it.
    pub name: &'static str,
    keys: &'static str,
}

impl Schema {
    pub fn keys(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.keys.split_whitespace()
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.keys().any(|known| known == key)
    }

    /// What to say about a key that this section lacks.
    pub(super) fn advice(&self, key: &str) -> String {
        let homes: Vec<_> = SECTIONS.iter().filter(|schema| schema.has(key)).map(|schema| schema.name).collect();
        let known_as = OTHER_NAMES.iter().find(|(other, ours)| other.eq_ignore_ascii_case(key) && self.has(ours));
        match known_as.map(|(_, ours)| *ours).or_else(|| nearest(key, self.keys())) {
            Some(meant) if homes.is_empty() || known_as.is_some() => format!("did you mean `{meant}`?"),
            _ if !homes.is_empty() => format!("it belongs in {}", homes.join(" or ")),
            _ => format!("the keys are {}", self.keys().collect::<Vec<_>>().join(", ")),
        }
    }
}

/// The candidate that `word` is most likely a slip for.
pub(super) fn nearest<T: AsRef<str>>(word: &str, candidates: impl Iterator<Item = T>) -> Option<T> {
    let word: String = word.chars().take(64).collect::<String>().to_lowercase();
    let scored = candidates.map(|it| (strsim::jaro_winkler(&word, &it.as_ref().to_lowercase()), it));
    scored.filter(|(score, _)| *score >= 0.85).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, it)| it)
}

/// What other Modbus software calls our keys.
const OTHER_NAMES: [(&str, &str); 15] = [
    ("host", "connect"),
    ("device", "line"),
    ("interval", "every"),
    ("slaves", "slave"),
    ("formula", "value"),
    ("address", "listen"),
    ("port", "listen"),
    ("port", "device"),
    ("speed", "baud"),
    ("bytesize", "data_bits"),
    ("address", "id"),
    ("unit", "id"),
    ("register", "address"),
    ("factor", "scale"),
    ("default", "initial"),
];

pub(super) const TOP: Schema = Schema {
    name: "the top of the file, before any section",
    keys: "image group state_file save_interval save_before_reply log syslog_socket realtime reserved_ids leds line \
           tcp slave remote",
};
pub(super) const LEDS: Schema = Schema { name: "[leds]", keys: "communication error status" };
pub(super) const LED: Schema = Schema { name: "an LED", keys: "pin active_low" };
pub(super) const LINE: Schema = Schema {
    name: "[[line]]",
    keys: "device role baud parity stop_bits data_bits mode direction pin active_low delay_before delay_after \
           receive_while_sending termination timing batching turnaround echo ascii_timeout ascii_bare_end \
           byte_registers broadcasts low_latency realtime priority cpu slaves",
};
pub(super) const TCP: Schema =
    Schema { name: "[[tcp]]", keys: "listen connect framing shared_bus echo writable allow slaves max_connections" };
pub(super) const SLAVE: Schema = Schema {
    name: "[[slave]]",
    keys: "id profile coil discrete input holding holes partial_writes ignore_writes functions shared_registers \
           exception_status id_text identity fifo file map point order max_age when_stale fallback persist \
           watchdog function ask_timeout",
};
pub(super) const RANGE: Schema = Schema { name: "a range", keys: "range persist initial access spare" };
pub(super) const FUNCTION: Schema = Schema { name: "[[slave.function]]", keys: "code range length access" };
pub(super) const RAW: Schema = Schema { name: "a raw value", keys: "raw" };
pub(super) const FILE: Schema = Schema { name: "[[slave.file]]", keys: "number records persist" };
pub(super) const POINT: Schema = Schema {
    name: "[[slave.point]]",
    keys: "name table address type bit bits length order scale offset unit description access initial min max \
           max_age when_stale fallback persist alone controls value integrate follows plausible safe ask",
};
pub(super) const MAP: Schema = Schema {
    name: "a map",
    keys: "file encoding numbering table type types int_bits order hex decimal string_length columns \
           base x_is_hex slave ignore replace skip_lines duplicate_names overlaps odd_lengths scale_from",
};
pub(super) const REMOTE: Schema = Schema {
    name: "[[remote]]",
    keys: "name line connect framing id slave profile map point order every timeout retries pause max_registers \
           max_gap current_ratio voltage_ratio",
};
pub(super) const REMOTE_POINT: Schema = Schema {
    name: "[[remote.point]]",
    keys: "name table address type bit bits length order scale offset unit description every read write",
};

pub const SECTIONS: [&Schema; 14] =
    [&TOP, &LINE, &TCP, &RAW, &SLAVE, &POINT, &MAP, &FILE, &RANGE, &LEDS, &LED, &REMOTE, &REMOTE_POINT, &FUNCTION];

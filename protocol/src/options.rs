//! How one slave behaves on the bus, apart from its data.

use std::collections::BTreeMap;
use std::time::Duration;

use rtud_image::{SlaveId, Table};

use crate::Handover;

/// Every public function code.
pub const FUNCTIONS: [u8; 19] = [1, 2, 3, 4, 5, 6, 7, 8, 11, 12, 15, 16, 17, 20, 21, 22, 23, 24, 43];
/// What a reply to function 43/14 holds after its header and one object's id and length (Application 6.21).
pub const MAX_IDENTITY_OBJECT: usize = 244;
/// What a reply to function 17 holds after the byte count, id and run byte (Application 6.13).
pub const MAX_SLAVE_TEXT: usize = 249;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlaveOptions {
    pub id: SlaveId,
    /// Those of its configured ids that it does not answer under on this line or listener.
    pub hidden_ids: Vec<SlaveId>,
    /// The functions that it serves; the others get exception 01.
    pub functions: Vec<u8>,
    /// The functions that an application serves, whether they are among those or not.
    pub handovers: Vec<Handover>,
    /// How long an application may take.
    pub ask_timeout: Duration,
    /// The table that both function 3 and function 4 read.
    pub shared_registers: Option<Table>,
    /// The coils that make the exception status, lowest bit first.
    pub exception_status: [Option<u16>; 8],
    /// What follows the run byte in the reply to function 17.
    pub text: Vec<u8>,
    /// The objects of function 43/14.
    pub identity: BTreeMap<u8, Vec<u8>>,
}

impl SlaveOptions {
    /// A slave that serves every function and says that it is rtud.
    pub fn new(id: SlaveId) -> Self {
        let version = env!("CARGO_PKG_VERSION");
        let identity = [(0, "rtud"), (1, "rtud"), (2, version), (4, "rtud Modbus slave")];
        Self {
            id,
            hidden_ids: Vec::new(),
            functions: FUNCTIONS.into(),
            handovers: Vec::new(),
            ask_timeout: Duration::from_millis(300),
            shared_registers: None,
            exception_status: [None; 8],
            text: format!("rtud {version}").into(),
            identity: identity.into_iter().map(|(id, text)| (id, text.into())).collect(),
        }
    }

    /// The table that a read of `table` is served from.
    pub(crate) fn source(&self, table: Table) -> Table {
        self.shared_registers.filter(|_| !table.holds_bits()).unwrap_or(table)
    }
}

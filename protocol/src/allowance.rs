//! How many copies of our own reply are answered in a row. Each may be a master's repeat, or an echo that would never end.

/// What one copy uses up, by how much it looks like an echo.
pub(crate) mod cost {
    /// It is dropped at once.
    pub const ECHO: u32 = 100_000;
    /// The third in a row is dropped.
    pub const LIKELY_ECHO: u32 = ECHO.div_ceil(3);
    /// A master could as well have sent it, and loses one request in a thousand.
    pub const POSSIBLE_ECHO: u32 = ECHO / 1000;
    /// It looks like a master's cyclic write. Yet some link may echo that late, and no loop may be endless.
    pub const UNLIKELY_ECHO: u32 = 1;
}

#[derive(Default)]
pub(crate) struct Allowance {
    used: u32,
}

impl Allowance {
    /// Takes note of a request that cannot be a part of a loop.
    pub fn renew(&mut self) {
        self.used = 0;
    }

    /// Whether a copy of this cost is to be dropped, which renews the allowance too.
    pub fn is_exhausted_by(&mut self, cost: u32) -> bool {
        self.used += cost;
        let is_exhausted = self.used >= cost::ECHO;
        if is_exhausted {
            self.renew();
        }
        is_exhausted
    }
}

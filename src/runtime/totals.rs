//! What a context has counted, also of the flows that are gone.

#[derive(Default)]
pub struct Totals {
    pub started: u64,
    pub accepted: u64,
    pub failed: u64,
    /// The sum of `Flow::counts` over the flows that are gone.
    pub retired: [u64; 3],
}

impl Totals {
    pub fn count_failed_handshake(&mut self) {
        self.retired = add(self.retired, [0, 0, 1]);
    }
}

pub fn add(a: [u64; 3], b: [u64; 3]) -> [u64; 3] {
    std::array::from_fn(|i| a[i] + b[i])
}

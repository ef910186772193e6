//! Whether a write is likely to be the only one of its turn. Holding that back, to merge it with the
//! next, is of no use.

const LONE_TURNS: u8 = 4;

#[derive(Default)]
pub struct Habit {
    writes_in_turn: u8,
    /// How many of the last turns that wrote did so just once.
    lone_turns: u8,
    /// An earlier turn has written.
    has_history: bool,
}

impl Habit {
    /// Counts a write. A flow's first turn of writing goes by `usual`: what other flows did in theirs.
    #[inline(always)]
    pub fn is_lone_write(&mut self, usual: &mut Self) -> bool {
        self.writes_in_turn = self.writes_in_turn.saturating_add(1);
        if self.has_history {
            return self.expects_no_more();
        }
        if self.writes_in_turn == 1 {
            usual.begin_turn();
        }
        usual.writes_in_turn = self.writes_in_turn;
        usual.expects_no_more()
    }

    fn expects_no_more(&self) -> bool {
        self.lone_turns >= LONE_TURNS && self.writes_in_turn == 1
    }

    pub fn begin_turn(&mut self) {
        match std::mem::take(&mut self.writes_in_turn) {
            0 => return,
            1 => self.lone_turns = self.lone_turns.saturating_add(1),
            _ => self.lone_turns = 0,
        }
        self.has_history = true;
    }
}

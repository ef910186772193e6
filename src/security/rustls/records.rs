//! Follows the headers of a peer's TLS records (RFC 8446 section 5.1), of which rustls tells nothing.

const CHANGE_CIPHER_SPEC: u8 = 20;
const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;

/// Fewer than the key updates that rustls takes in a row.
const RUN: u8 = 16;

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Clear,
    AwaitingFinished,
    Finished,
    Renegotiating,
}

#[derive(Clone, Copy, Default)]
pub struct Records {
    header: [u8; 5],
    header_length: u8,
    body_left: u16,
    in_run: u8,
    stage: Stage,
}

impl Records {
    /// Follows `bytes` to their end, or to the end of a run of records. Returns how many that was.
    pub fn follow(&mut self, bytes: &[u8]) -> usize {
        let mut done = 0;
        while done < bytes.len() {
            if self.body_left == 0 {
                self.take_header_byte(bytes[done]);
                done += 1;
            } else {
                let taken = (bytes.len() - done).min(self.body_left.into());
                self.body_left -= taken as u16;
                done += taken;
            }
            if self.is_between_records() {
                self.in_run = (self.in_run + 1) % RUN;
                if self.in_run == 0 {
                    break;
                }
            }
        }
        done
    }

    fn take_header_byte(&mut self, byte: u8) {
        self.header[usize::from(self.header_length)] = byte;
        self.header_length += 1;
        if usize::from(self.header_length) < self.header.len() {
            return;
        }
        let [kind, _, _, high, low] = self.header;
        (self.header_length, self.body_left) = (0, u16::from_be_bytes([high, low]));
        self.stage = match (self.stage, kind) {
            (Stage::Clear, CHANGE_CIPHER_SPEC) => Stage::AwaitingFinished,
            (Stage::AwaitingFinished, HANDSHAKE) => Stage::Finished,
            (Stage::Finished, HANDSHAKE) => Stage::Renegotiating,
            (Stage::Renegotiating, APPLICATION_DATA) => Stage::Finished,
            (stage, _) => stage,
        };
    }

    pub fn is_between_records(&self) -> bool {
        self.header_length == 0 && self.body_left == 0
    }

    /// In version 1.2: the peer has begun another handshake, and has sent no data since.
    pub fn is_renegotiating(&self) -> bool {
        self.stage == Stage::Renegotiating
    }
}

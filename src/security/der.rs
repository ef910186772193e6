//! Just enough DER (ITU-T X.690) to walk a certificate.

pub const SEQUENCE: u8 = 0x30;

#[derive(Clone, Copy)]
pub struct Element<'a> {
    pub tag: u8,
    pub contents: &'a [u8],
    /// With its tag and length.
    pub whole: &'a [u8],
}

impl<'a> Element<'a> {
    /// The one at the start of `der`.
    pub fn first(der: &'a [u8]) -> Option<Self> {
        let (&[tag, count], mut rest) = der.split_first_chunk()?;
        let length = match count {
            ..=0x7f => count.into(),
            0x81..=0x84 => {
                let digits = rest.split_off(..usize::from(count & 0x7f))?;
                digits.iter().fold(0, |sum, &digit| sum << 8 | usize::from(digit))
            }
            _ => return None,
        };
        let contents = rest.split_off(..length)?;
        Some(Self { tag, contents, whole: &der[..der.len() - rest.len()] })
    }

    /// Those inside it, up to the first that is damaged.
    pub fn children(self) -> impl Iterator<Item = Element<'a>> {
        let mut rest = self.contents;
        std::iter::from_fn(move || {
            Self::first(rest).inspect(|child| rest = &rest[child.whole.len()..])
        })
    }
}

pub fn encode(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let contents = parts.concat();
    let bytes = contents.len().to_be_bytes();
    let digits = &bytes[(contents.len().leading_zeros() as usize / 8).min(bytes.len() - 1)..];
    let count: &[u8] = if contents.len() < 0x80 { &[] } else { &[0x80 | digits.len() as u8] };
    [&[tag], count, digits, &contents].concat()
}

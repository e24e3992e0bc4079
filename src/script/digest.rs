//! The SHA-1 by which a script is known.

/// A SHA-1 in lower-case hexadecimal.
pub type Digest = [u8; 40];

pub fn digest_of(text: &[u8]) -> Digest {
    let bytes = sha1_smol::Sha1::from(text).digest().bytes();
    std::array::from_fn(|at| {
        b"0123456789abcdef"[usize::from(bytes[at / 2] >> (4 - at % 2 * 4) & 15)]
    })
}

pub fn parse_digest(text: &[u8]) -> Option<Digest> {
    Digest::try_from(text).ok().map(|digest| digest.map(|digit| digit.to_ascii_lowercase()))
}

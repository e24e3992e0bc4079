//! Redis's quoting rules, shared by config files, inline commands and the AOF manifest.

/// A quote was left open, or a closing quote was followed by something other than a space.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits a line into words. Double quotes allow `\n`-style and `\xHH` escapes; single quotes only `\'`.
pub fn split_args(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    while let Some(start) = line.iter().position(|&byte| !is_space(byte)) {
        line = &line[start..];
        let bare_len =
            line.iter().position(|byte| b" \t\r\n\"'".contains(byte)).unwrap_or(line.len());
        let mut word = line[..bare_len].to_vec();
        line = match &line[bare_len..] {
            [mark @ (b'"' | b'\''), rest @ ..] => read_quoted(*mark, rest, &mut word)?,
            rest => rest,
        };
        words.push(word);
    }
    Ok(words)
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Appends the text up to the closing `mark` to `word`, and returns what follows it.
fn read_quoted<'a>(
    mark: u8,
    mut text: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, used) = match *text {
            [] => return Err(UnbalancedQuotes),
            [byte, ref rest @ ..] if byte == mark => {
                return rest
                    .first()
                    .is_none_or(|&next| is_space(next))
                    .then_some(rest)
                    .ok_or(UnbalancedQuotes);
            }
            [b'\\', next, ..] if next == mark => (mark, 2),
            [b'\\', next, ref rest @ ..] if mark == b'"' => unescape(next, rest),
            [byte, ..] => (byte, 1),
        };
        word.push(byte);
        text = &text[used..];
    }
}

const ESCAPES: [(u8, u8); 7] = [
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
    (b'a', 7),
    (b'b', 8),
    (b'"', b'"'),
    (b'\\', b'\\'),
];

/// The byte that a backslash and `letter` stand for, and the length of the whole escape.
fn unescape(letter: u8, rest: &[u8]) -> (u8, usize) {
    let hex = |index: usize| rest.get(index).and_then(|&digit| char::from(digit).to_digit(16));
    match (letter, hex(0), hex(1)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, 4),
        _ => {
            (ESCAPES.iter().find(|escape| escape.0 == letter).map_or(letter, |escape| escape.1), 2)
        }
    }
}

/// Writes `word` in printable ASCII so that [`split_args`] reads it back; quotes are added only where needed.
pub fn quote(word: &[u8]) -> String {
    if !word.is_empty()
        && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte))
    {
        return word.iter().map(|&byte| char::from(byte)).collect();
    }
    let mut text = String::from('"');
    for &byte in word {
        match ESCAPES.iter().find(|escape| escape.1 == byte) {
            Some(escape) => text.extend(['\\', char::from(escape.0)]),
            None if matches!(byte, b' '..=b'~') => text.push(char::from(byte)),
            None => text.push_str(&format!("\\x{byte:02x}")),
        }
    }
    text + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_like_redis() {
        let words = split_args(br#"  set	"a b\x41\n\xZ" 'it\'s \n' pre"fix" "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"a bA\nxZ", b"it's \\n", b"prefix", b""]);
        assert!(split_args(b" \r\n").unwrap().is_empty());
        for bad in [&b"\"open"[..], b"'open", b"\"a\"b", b"'a'b", b"\"a\\"] {
            assert_eq!(split_args(bad), Err(UnbalancedQuotes));
        }
    }

    #[test]
    fn quoting_round_trips_any_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let word: Vec<u8> = (0..random.usize(..6)).map(|_| random.u8(..)).collect();
            let quoted = quote(&word);
            assert!(quoted.bytes().all(|byte| matches!(byte, b' '..=b'~')));
            assert_eq!(split_args(quoted.as_bytes()).unwrap(), [word]);
        }
    }
}

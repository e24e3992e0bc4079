//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a-z]` and `\` to escape.
//!
//! Matching takes at most pattern length times text length steps, and no recursion.

pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte)
}

/// Like [`matches`], with ASCII letters equal to their other case.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte.to_ascii_lowercase())
}

fn matches_folded(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    if text.is_empty() {
        // As in KEYS and SCAN, where a lone star is the only wildcard that finds the empty name.
        return matches!(pattern, b"" | b"*");
    }
    // Only the latest star ever needs to take more text: it can absorb what an earlier one would.
    let mut after_star: Option<(&[u8], &[u8])> = None;
    while let Some((&byte, text_rest)) = text.split_first() {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            pattern = rest;
            after_star = Some((rest, text_rest));
        } else if let Some(rest) = match_byte(pattern, byte, fold) {
            (pattern, text) = (rest, text_rest);
        } else if let Some((retry_pattern, retry_text @ [_, later @ ..])) = after_star {
            (pattern, text) = (retry_pattern, retry_text);
            after_star = Some((retry_pattern, later));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The pattern after its first token, if that token accepts `byte`.
fn match_byte(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (listed, rest) = search_class(class, byte, fold);
            (!listed, rest)
        }
        [b'[', class @ ..] => search_class(class, byte, fold),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == fold(byte), rest),
    };
    accepted.then_some(rest)
}

/// Whether the class lists `byte`, and the pattern after it. An unclosed class runs to the end.
fn search_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut listed = false;
    loop {
        let (hit, rest) = match class {
            [] => return (listed, class),
            [b']', rest @ ..] => return (listed, rest),
            [b'\\', literal, rest @ ..] => (*literal == byte, rest),
            [from, b'-', to, rest @ ..] => {
                ((fold(*from.min(to))..=fold(*from.max(to))).contains(&fold(byte)), rest)
            }
            [literal, rest @ ..] => (fold(*literal) == fold(byte), rest),
        };
        listed |= hit;
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, text, expected) in [
            ("*", "", true),
            ("**", "", false),
            ("", "a", false),
            ("h?llo", "hello", true),
            ("h?llo", "hllo", false),
            ("h*llo", "hllo", true),
            ("*a*b", "xaabab", true),
            ("*a*b", "xaaba", false),
            ("a**", "a", true),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("[c-a]", "b", true),
            ("[\\]]", "]", true),
            ("[]", "]", false),
            ("[ab", "b", true),
            ("[^", "x", true),
            ("[a-]", "^", true),
            ("\\*", "*", true),
            ("\\*", "a", false),
            ("a\\", "a\\", true),
            ("A", "a", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} {text}");
        }
    }

    #[test]
    fn case_can_be_ignored() {
        assert!(matches_ignoring_case(b"MAX[L-N]*", b"maxmemory"));
        assert!(!matches_ignoring_case(b"MAX[A-C]*", b"maxmemory"));
    }

    #[test]
    fn many_stars_neither_explode_nor_overflow_the_stack() {
        let pattern = [b"a*".repeat(100_000), b"b".to_vec()].concat();
        assert!(!matches(&pattern, &[b'a'; 200_000]));
    }
}

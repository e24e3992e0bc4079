//! Requests parse the same however the network cuts them up.
#![no_main]

use ringkeep::internals::codec::resp::{Limits, Parsed, ProtocolError, RequestParser, write_command};

type Requests = Vec<Vec<Vec<u8>>>;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, input)) = data.split_first() else { return };
    let limits = Limits::new(512 << 20, choice & 0x80 == 0);
    let step = 1 + usize::from(choice & 0x7F) + input.len() / 256;
    assert_eq!(parse(input, limits, step), parse(input, limits, input.len()));
});

/// The requests in `input`, and the error that ends them, when it arrives `step` bytes at a time.
fn parse(input: &[u8], limits: Limits, step: usize) -> (Requests, Option<ProtocolError>) {
    let (mut parser, mut requests) = (RequestParser::default(), Vec::new());
    let (mut start, mut end) = (0, 0);
    loop {
        let mut args = Vec::new();
        match parser.parse(&input[start..end], limits, &mut args) {
            Ok(Parsed::Array { len }) => {
                // An array is logged as it arrived, so it has to be in canonical form.
                let mut canonical = Vec::new();
                write_command(&mut canonical, &args);
                assert!(args.is_empty() || canonical == input[start..start + len]);
                requests.push(args.into_iter().map(Vec::from).collect());
                start += len;
            }
            Ok(Parsed::Inline { len, words }) => {
                requests.push(words);
                start += len;
            }
            Ok(Parsed::Incomplete) if end < input.len() => end = input.len().min(end + step),
            other => return (requests, other.err()),
        }
    }
}

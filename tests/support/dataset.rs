//! A data set of every type, with the values that encodings tend to get wrong.

use super::{Client, Server};

/// In the year 2100.
pub const FAR_FUTURE_MS: i64 = 4_102_444_800_000;

const LIBRARY: &str =
    "#!lua name=mixed\nredis.register_function('answer', function() return 42 end)";

/// Integers at the edges of each stored width, and strings that only look like integers.
const NUMBERS: &str = "0 -1 12 13 127 128 -128 -129 4095 4096 -4096 -4097 32767 32768 -32769 \
    8388607 8388608 2147483647 2147483648 -2147483648 -2147483649 9223372036854775807 \
    -9223372036854775808 9223372036854775808 007 -0 +7 1e3 0x10 3.0";

/// Sizes at the edges of the length encodings of RDB strings and listpack elements.
const SIZES: [usize; 12] = [0, 20, 21, 63, 64, 4095, 4096, 16_377, 16_383, 16_384, 65_536, 65_537];

/// Fills an empty server with data that Redis 7.0 can hold.
pub fn fill(server: &Server) {
    let mut script = Script::default();
    script.strings();
    script.small_collections();
    script.large_collections();
    script.streams();
    for db in [1, 7, 15] {
        script.line(&format!("SELECT {db}"));
        script.line(&format!("SET where {db} PXAT {}", FAR_FUTURE_MS + db));
        script.line(&format!("RPUSH only:{db} a b c"));
    }
    script.push(&[b"FUNCTION", b"LOAD", LIBRARY.as_bytes()]);
    script.run(server.client());
}

/// Adds hashes with field TTLs, which Redis 7.0 cannot hold.
pub fn add_field_ttls(server: &Server) {
    let mut script = Script::default();
    for (key, len) in [("ttls:small", 4), ("ttls:large", 700)] {
        for index in 0..len {
            script.line(&format!("HSET {key} f{index} {index}"));
            if index % 3 != 1 {
                let expiry_ms = FAR_FUTURE_MS - index * 1_000_003;
                script.line(&format!("HPEXPIREAT {key} {expiry_ms} FIELDS 1 f{index}"));
            }
        }
    }
    script.line(&format!("PEXPIREAT ttls:small {FAR_FUTURE_MS}"));
    script.run(server.client());
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

fn prose(len: usize) -> Vec<u8> {
    (0..)
        .flat_map(|line| format!("line {} of a long text; ", line % 97).into_bytes())
        .take(len)
        .collect()
}

#[derive(Default)]
struct Script(Vec<Vec<Vec<u8>>>);

impl Script {
    fn push(&mut self, command: &[&[u8]]) {
        self.0.push(command.iter().map(|argument| argument.to_vec()).collect());
    }

    fn line(&mut self, line: &str) {
        self.0.push(line.split_whitespace().map(Vec::from).collect());
    }

    fn run(self, mut client: Client) {
        for (command, reply) in self.0.iter().zip(client.pipeline(&self.0)) {
            assert!(!reply.is_error(), "{}: {reply:?}", command[0].escape_ascii());
        }
    }

    /// Adds `element` to a list, a set, a hash, a sorted set and a stream named after `family`.
    fn add_to_each_type(&mut self, family: &str, element: &[u8]) {
        let key = |kind: &str| format!("{family}:{kind}").into_bytes();
        let serial = self.0.len();
        self.push(&[b"RPUSH", &key("list"), element]);
        self.push(&[b"SADD", &key("set"), element]);
        self.push(&[b"HSET", &key("hash"), element, element]);
        self.push(&[b"ZADD", &key("zset"), format!("{}.1", serial % 11).as_bytes(), element]);
        self.push(&[b"XADD", &key("stream"), format!("{serial}-1").as_bytes(), b"f", element]);
    }

    fn strings(&mut self) {
        for number in NUMBERS.split_whitespace() {
            self.line(&format!("SET {number} {number}"));
        }
        for len in SIZES.into_iter().chain([1 << 20]) {
            self.push(&[b"SET", format!("noise:{len}").as_bytes(), &noise(len)]);
            self.push(&[b"SET", format!("prose:{len}").as_bytes(), &prose(len)]);
        }
        for key in [&b""[..], b"\0\xff\r\n \"binary\"", &prose(300), &noise(300)] {
            self.push(&[b"SET", key, key]);
        }
        for index in 0..500 {
            self.line(&format!("SET plain:{index} value-{index}"));
        }
        self.line(&format!("SET expiring soon PXAT {FAR_FUTURE_MS}"));
        self.line("SETBIT bitmap 2000000 1");
        self.line("PFADD visitors ann bob cy");
    }

    fn small_collections(&mut self) {
        for number in NUMBERS.split_whitespace() {
            self.add_to_each_type("numbers", number.as_bytes());
        }
        self.add_to_each_type("binary", b"\0\xff\r\n");
        self.add_to_each_type("binary", b"");
        for kind in ["list", "set", "hash", "zset", "stream"] {
            self.line(&format!("PEXPIREAT binary:{kind} {FAR_FUTURE_MS}"));
        }
        self.line("SADD ints:16 1 -2 32767");
        self.line("SADD ints:32 1 -2147483648");
        self.line("SADD ints:64 1 9223372036854775807");
        self.line(
            "ZADD scores inf top -inf bottom 0 zero 0.1 tenth 1e308 huge 3e-308 tiny 7 a 7 b",
        );
        self.line("GEOADD places 13.361389 38.115556 Palermo 15.087269 37.502669 Catania");
    }

    fn large_collections(&mut self) {
        for index in 0..1500 {
            self.add_to_each_type("many", format!("element-{index}").as_bytes());
        }
        for len in SIZES {
            self.add_to_each_type("wide", &if len % 2 == 0 { prose(len) } else { noise(len) });
        }
        self.line("ZADD many:zset inf top -inf bottom");
    }

    fn streams(&mut self) {
        for index in 1..=250 {
            let extra = if index % 7 == 0 { "note odd" } else { "" };
            self.line(&format!(
                "XADD jobs {}-{} task {index} {extra}",
                index / 3 + 1,
                9 + index % 3
            ));
        }
        self.line("XADD jobs 18446744073709551615-1 task last");
        self.line("XGROUP CREATE jobs workers 0");
        self.line("XGROUP CREATE jobs late $");
        self.line("XTRIM jobs MAXLEN 245");
        self.line("XREADGROUP GROUP workers ann COUNT 5 STREAMS jobs >");
        self.line("XREADGROUP GROUP workers bob COUNT 120 STREAMS jobs >");
        self.line("XGROUP CREATECONSUMER jobs workers idle");
        self.line("XACK jobs workers 4-9 10-10");
        self.line("XCLAIM jobs workers ann 0 20-9 RETRYCOUNT 7");
        self.line("XDEL jobs 70-9 70-10");
        self.line("XGROUP CREATE unused readers $ MKSTREAM");
        self.line("XADD drained MAXLEN 0 5-5 gone soon");
    }
}

//! The numbers of the format.

use super::error::Problem;

/// Bytes that begin a record other than a key.
pub mod opcode {
    pub const HASH_TEMPLATE: u8 = 242;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_S: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// The type bytes that are written. [`Layout::of`] lists all that are read.
pub mod type_byte {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const STREAM: u8 = 19;
    pub const STREAM_WITH_ACTIVITY: u8 = 21;
    pub const VALKEY_HASH_WITH_TTLS: u8 = 22;
    pub const HASH_WITH_TTLS: u8 = 24;
}

/// First bytes of lengths and strings. Those below `LENGTH_32` hold 6 or 14 bits of a length.
pub mod prefix {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xC0;
    pub const INT_16: u8 = 0xC1;
    pub const INT_32: u8 = 0xC2;
    pub const LZF: u8 = 0xC3;
}

/// Flags of an entry in a stream node.
pub mod stream_flag {
    pub const DELETED: i64 = 1;
    pub const SAME_FIELDS: i64 = 2;
}

/// The longest key, element or compressed string.
pub const STRING_BYTES_MAX: u64 = u32::MAX as u64;

const VALKEY_VERSION: u16 = 80;
const VALKEY_VERSION_MAX: u16 = 81;

/// Whose form an RDB is written in, where the servers differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Version 10, which every server loads, unless a hash field has a TTL: then 12, for Redis only.
    Common,
    /// Version 12.
    Redis8,
    /// `VALKEY080`, which neither Redis nor Valkey 8 loads.
    Valkey9,
}

impl Dialect {
    pub(super) fn version(self, field_ttls: bool) -> Version {
        match self {
            Dialect::Common => Version::to_write(field_ttls),
            Dialect::Redis8 => Version::to_write(true),
            Dialect::Valkey9 => Version(VALKEY_VERSION),
        }
    }

    /// Whether a stream's consumers keep the time at which they were last active.
    pub fn has_active_times(self) -> bool {
        self != Dialect::Common
    }
}

/// The number in a file's magic or a payload's trailer. Valkey counts on from 80.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(u16);

impl Version {
    /// The oldest version that holds the data, so that as many servers as possible can load it.
    pub fn to_write(field_ttls: bool) -> Version {
        Version(if field_ttls { 12 } else { 10 })
    }

    /// Later Redis versions pass: they add type bytes, which are refused one by one.
    pub fn from_number(number: u16) -> Option<Version> {
        (1..=VALKEY_VERSION_MAX).contains(&number).then_some(Version(number))
    }

    pub fn from_magic(magic: &[u8; 9]) -> Result<Version, Problem> {
        let digits = magic.strip_prefix(b"REDIS").or_else(|| magic.strip_prefix(b"VALKEY"));
        let digits = std::str::from_utf8(digits.ok_or(Problem::NotRdb)?).ok();
        digits
            .and_then(|digits| Version::from_number(digits.parse().ok()?))
            .filter(|version| version.magic().as_bytes() == magic)
            .ok_or_else(|| Problem::Unsupported(format!("RDB version {}", magic.escape_ascii())))
    }

    pub fn number(self) -> u16 {
        self.0
    }

    pub fn magic(self) -> String {
        if self.is_valkey() {
            format!("VALKEY{:03}", self.0)
        } else {
            format!("REDIS{:04}", self.0)
        }
    }

    pub fn has_checksum(self) -> bool {
        self.0 >= 5
    }

    pub fn has_templates(self) -> bool {
        self.0 >= 15 && !self.is_valkey()
    }

    fn is_valkey(self) -> bool {
        self.0 >= VALKEY_VERSION
    }
}

/// A format for many small elements in one string.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    Zipmap,
    Ziplist,
    Intset,
    Listpack,
}

/// Where a hash keeps the TTLs of its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldTtls {
    None,
    /// A length before each field: the time, or 0.
    Absolute,
    /// The earliest time first, then a length before each field: its distance plus one, or 0.
    Relative,
    /// Eight bytes after each value: the time, or -1.
    Trailing,
}

/// What follows a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    String,
    List,
    Set,
    ZSet {
        binary_scores: bool,
    },
    Hash(FieldTtls),
    PackedList,
    /// Ziplists, or with `containers` listpacks and bare elements.
    Quicklist {
        containers: bool,
    },
    PackedSet(Packing),
    PackedZSet(Packing),
    PackedHash(Packing),
    /// A listpack of field, value and time, with or without the earliest time before it.
    PackedHashWithTtls {
        earliest: bool,
    },
    /// Values for the names of a template: see [`super::templates::Templates::read_hash`].
    TemplatedHash {
        inline: bool,
        packed: bool,
    },
    Stream {
        revision: u8,
    },
    Module,
}

impl Layout {
    #[inline]
    pub fn of(type_byte: u8, version: Version) -> Option<Layout> {
        Some(match type_byte {
            type_byte::STRING => Layout::String,
            type_byte::LIST => Layout::List,
            type_byte::SET => Layout::Set,
            3 => Layout::ZSet { binary_scores: false },
            type_byte::HASH => Layout::Hash(FieldTtls::None),
            type_byte::ZSET => Layout::ZSet { binary_scores: true },
            6 | 7 => Layout::Module,
            9 => Layout::PackedHash(Packing::Zipmap),
            10 => Layout::PackedList,
            11 => Layout::PackedSet(Packing::Intset),
            12 => Layout::PackedZSet(Packing::Ziplist),
            13 => Layout::PackedHash(Packing::Ziplist),
            14 => Layout::Quicklist { containers: false },
            15 => Layout::Stream { revision: 1 },
            16 => Layout::PackedHash(Packing::Listpack),
            17 => Layout::PackedZSet(Packing::Listpack),
            18 => Layout::Quicklist { containers: true },
            type_byte::STREAM => Layout::Stream { revision: 2 },
            20 => Layout::PackedSet(Packing::Listpack),
            type_byte::STREAM_WITH_ACTIVITY => Layout::Stream { revision: 3 },
            type_byte::VALKEY_HASH_WITH_TTLS if version.is_valkey() => {
                Layout::Hash(FieldTtls::Trailing)
            }
            _ if version.is_valkey() => return None,
            22 => Layout::Hash(FieldTtls::Absolute),
            23 => Layout::PackedHashWithTtls { earliest: false },
            type_byte::HASH_WITH_TTLS => Layout::Hash(FieldTtls::Relative),
            25 => Layout::PackedHashWithTtls { earliest: true },
            26 => Layout::Stream { revision: 4 },
            27 => Layout::Stream { revision: 5 },
            29..=32 if version.has_templates() => {
                Layout::TemplatedHash { inline: type_byte % 2 == 1, packed: type_byte <= 30 }
            }
            _ => return None,
        })
    }
}

/// The refusal of a byte that is neither a known opcode nor a known type.
pub fn unknown_type(byte: u8, version: Version) -> Problem {
    let meaning = match byte {
        246 => " (a function library of a Redis 7.0 release candidate)",
        243 if version.is_valkey() => " (a cluster slot import in progress)",
        23 if version.is_valkey() => " (a path hash)",
        _ if version.is_valkey() => "",
        243 if version.0 >= 13 => " (a module's metadata for a key)",
        28 if version.0 >= 14 => " (an array)",
        33 if version.0 >= 16 => " (a roaring bitmap)",
        34 | 35 if version.0 >= 17 => " (a set whose members have TTLs)",
        36 if version.0 >= 17 => " (a rate limiter)",
        241 if version.0 >= 17 => " (a key's protection from eviction)",
        _ => "",
    };
    Problem::Unsupported(format!("type {byte}{meaning} of {}", version.magic()))
}

/// The refusal of a module's data. Its id holds nine six-bit letters and a ten-bit version.
pub fn module_data(id: u64) -> Problem {
    const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let name: String =
        (0..9).map(|index| char::from(LETTERS[(id >> (58 - 6 * index)) as usize & 63])).collect();
    Problem::Unsupported(format!("data of the module '{name}'"))
}

//! How each kind of value is read and written. Error texts are Redis's, since CONFIG SET returns them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::values::*;
use crate::base::number::{parse_f64, parse_i64};
use crate::base::words::quote;

pub type Word = Vec<u8>;

pub trait Syntax<T> {
    /// Whether the value is a list of words. Otherwise `parse` is given exactly one.
    fn is_list(&self) -> bool {
        false
    }

    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String>;

    /// The value as CONFIG GET gives it.
    fn show(&self, value: &T) -> Word;

    /// What follows the directive's name on each line that CONFIG REWRITE writes.
    fn lines(&self, value: &T) -> Vec<String> {
        let shown = self.show(value);
        if self.is_list() && !shown.is_empty() {
            return vec![
                shown.split(|&byte| byte == b' ').map(quote).collect::<Vec<_>>().join(" "),
            ];
        }
        vec![quote(&shown)]
    }
}

fn join(words: impl IntoIterator<Item = impl ToString>) -> Word {
    words.into_iter().map(|word| word.to_string()).collect::<Vec<_>>().join(" ").into_bytes()
}

fn utf8(word: &[u8]) -> Result<String, String> {
    let text = std::str::from_utf8(word).ok().filter(|text| !text.contains('\0'));
    Ok(text.ok_or("argument must be UTF-8 text without zero bytes")?.to_owned())
}

/// One word of a list that CONFIG GET joins with spaces.
fn host_name(word: &[u8]) -> Result<String, String> {
    if word.is_empty() || !word.iter().all(u8::is_ascii_graphic) {
        return Err("argument must be an IP address or a host name".into());
    }
    utf8(word)
}

fn parse_unsigned(word: &[u8]) -> Option<u64> {
    parse_i64(word).and_then(|number| u64::try_from(number).ok())
}

fn in_range<T: TryFrom<i128>>(number: i128, min: i128, max: i128) -> Result<T, String> {
    let fitting = T::try_from(number).ok().filter(|_| (min..=max).contains(&number));
    fitting.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

pub struct Switch;

impl Syntax<bool> for Switch {
    fn parse(&self, words: &[Word], value: &mut bool) -> Result<(), String> {
        *value = match &words[0].to_ascii_lowercase()[..] {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Word {
        if *value { "yes" } else { "no" }.into()
    }
}

/// An integer between two inclusive bounds.
pub struct Integer(pub i128, pub i128);

impl<T: TryFrom<i128> + ToString> Syntax<T> for Integer {
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String> {
        let number = parse_i64(&words[0]).ok_or("argument couldn't be parsed into an integer")?;
        *value = in_range(number.into(), self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Word {
        value.to_string().into()
    }
}

/// A number of bytes between two inclusive bounds, with an optional unit.
pub struct Memory(pub i128, pub i128);

fn parse_memory(word: &[u8]) -> Option<u64> {
    let (digits, unit) =
        word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let unit_bytes: u64 = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    std::str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_mul(unit_bytes)
}

impl<T: TryFrom<i128> + ToString> Syntax<T> for Memory {
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String> {
        let bytes = parse_memory(&words[0]).ok_or("argument must be a memory value")?;
        *value = in_range(bytes.into(), self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Word {
        value.to_string().into()
    }
}

pub struct MemoryOrPercent;

impl Syntax<Portion> for MemoryOrPercent {
    fn parse(&self, words: &[Word], value: &mut Portion) -> Result<(), String> {
        const MALFORMED: &str = "argument must be a memory or percent value";
        *value = match words[0].strip_suffix(b"%").map(parse_unsigned) {
            None => {
                let bytes = parse_memory(&words[0]).ok_or(MALFORMED)?;
                Portion::Bytes(in_range(bytes.into(), 0, i64::MAX.into())?)
            }
            Some(None) => return Err(MALFORMED.into()),
            Some(Some(0)) => Portion::Bytes(0),
            Some(Some(percent @ ..=100)) => Portion::Percent(percent as u8),
            Some(_) => return Err("percentage argument must be less or equal to 100".into()),
        };
        Ok(())
    }

    fn show(&self, value: &Portion) -> Word {
        match value {
            Portion::Bytes(bytes) => bytes.to_string().into(),
            Portion::Percent(percent) => format!("{percent}%").into(),
        }
    }
}

pub struct FileMode;

impl Syntax<u32> for FileMode {
    fn parse(&self, words: &[Word], value: &mut u32) -> Result<(), String> {
        let mode = i64::from_str_radix(&String::from_utf8_lossy(&words[0]), 8);
        *value = in_range(
            mode.map_err(|_| "argument couldn't be parsed as an octal number")?.into(),
            0,
            0o777,
        )?;
        Ok(())
    }

    fn show(&self, value: &u32) -> Word {
        format!("{value:o}").into()
    }
}

pub struct OneOf;

impl<T: Keyword> Syntax<T> for OneOf {
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String> {
        *value = T::from_name(&words[0]).ok_or_else(|| {
            let names: Vec<_> = T::ALL.iter().map(|entry| entry.0).collect();
            format!("argument(s) must be one of the following: {}", names.join(", "))
        })?;
        Ok(())
    }

    fn show(&self, value: &T) -> Word {
        value.name().into()
    }
}

/// A text, a path or a password. The empty word means none.
pub struct Optional;

impl Syntax<Option<Word>> for Optional {
    fn parse(&self, words: &[Word], value: &mut Option<Word>) -> Result<(), String> {
        *value = Some(words[0].clone()).filter(|word| !word.is_empty());
        Ok(())
    }

    fn show(&self, value: &Option<Word>) -> Word {
        value.clone().unwrap_or_default()
    }
}

impl Syntax<Option<String>> for Optional {
    fn parse(&self, words: &[Word], value: &mut Option<String>) -> Result<(), String> {
        *value = Some(utf8(&words[0])?).filter(|text| !text.is_empty());
        Ok(())
    }

    fn show(&self, value: &Option<String>) -> Word {
        value.clone().unwrap_or_default().into()
    }
}

impl Syntax<Option<PathBuf>> for Optional {
    fn parse(&self, words: &[Word], value: &mut Option<PathBuf>) -> Result<(), String> {
        *value = (!words[0].is_empty()).then(|| OsStr::from_bytes(&words[0]).into());
        Ok(())
    }

    fn show(&self, value: &Option<PathBuf>) -> Word {
        value.as_ref().map_or_else(Vec::new, |path| path.as_os_str().as_bytes().to_vec())
    }
}

/// The working directory. A relative path starts from the previous one.
pub struct Directory;

impl Syntax<PathBuf> for Directory {
    fn parse(&self, words: &[Word], value: &mut PathBuf) -> Result<(), String> {
        if words[0].is_empty() {
            return Err("No such file or directory".into());
        }
        value.push(OsStr::from_bytes(&words[0]));
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Word {
        value.as_os_str().as_bytes().to_vec()
    }
}

/// A name inside the working directory: the directive's name, and what error messages call the value.
pub struct BaseName(pub &'static str, pub &'static str);

impl Syntax<String> for BaseName {
    fn parse(&self, words: &[Word], value: &mut String) -> Result<(), String> {
        let name = utf8(&words[0])?;
        if name.is_empty() {
            return Err(format!("{} can't be empty", self.0));
        } else if name.contains(['/', '\\']) || name == "." || name == ".." {
            return Err(format!("{} can't be a path, just a {}", self.0, self.1));
        }
        *value = name;
        Ok(())
    }

    fn show(&self, value: &String) -> Word {
        value.clone().into()
    }
}

/// The syntax of a value whose type has only one.
pub struct Own;

/// Implements a list-valued [`Syntax`] for [`Own`].
macro_rules! list_syntax {
    ($type:ty { $($method:item)+ }) => {
        impl Syntax<$type> for Own {
            fn is_list(&self) -> bool {
                true
            }
            $($method)+
        }
    };
}

list_syntax!(Vec<SaveRule> {
    fn parse(&self, words: &[Word], value: &mut Vec<SaveRule>) -> Result<(), String> {
        let rule = |pair: &[Word]| {
            let seconds = parse_unsigned(&pair[0]).filter(|&seconds| seconds > 0)?;
            Some(SaveRule { seconds, changes: parse_unsigned(pair.get(1)?)? })
        };
        *value = words.chunks(2).map(rule).collect::<Option<_>>().ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn show(&self, value: &Vec<SaveRule>) -> Word {
        join(value.iter().flat_map(|rule| [rule.seconds, rule.changes]))
    }

    fn lines(&self, value: &Vec<SaveRule>) -> Vec<String> {
        if value.is_empty() {
            return vec![quote(b"")];
        }
        value.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes)).collect()
    }
});

list_syntax!(Vec<BindAddress> {
    fn parse(&self, words: &[Word], value: &mut Vec<BindAddress>) -> Result<(), String> {
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        let address = |word: &Word| {
            let host = host_name(word.strip_prefix(b"-").unwrap_or(word))?;
            Ok(BindAddress { host, optional: word.starts_with(b"-") })
        };
        *value = words.iter().map(address).collect::<Result<_, String>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<BindAddress>) -> Word {
        join(value.iter().map(|address| format!("{}{}", if address.optional { "-" } else { "" }, address.host)))
    }
});

list_syntax!(Option<Primary> {
    fn parse(&self, words: &[Word], value: &mut Option<Primary>) -> Result<(), String> {
        *value = match words {
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
            [host, port] => {
                let port = parse_i64(port).and_then(|port| port.try_into().ok()).ok_or("Invalid master port")?;
                Some(Primary { host: host_name(host)?, port })
            }
            _ => return Err("wrong number of arguments".into()),
        };
        Ok(())
    }

    fn show(&self, value: &Option<Primary>) -> Word {
        join(value.iter().map(|primary| format!("{} {}", primary.host, primary.port)))
    }

    fn lines(&self, value: &Option<Primary>) -> Vec<String> {
        value.iter().map(|primary| format!("{} {}", quote(primary.host.as_bytes()), primary.port)).collect()
    }
});

fn describe_limits(limits: &OutputLimits, replica: &str) -> Vec<String> {
    let classes = [("normal", limits.normal), (replica, limits.replica), ("pubsub", limits.pubsub)];
    let describe = |(class, limit): (&str, OutputLimit)| {
        format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds)
    };
    classes.map(describe).into()
}

list_syntax!(OutputLimits {
    fn parse(&self, words: &[Word], value: &mut OutputLimits) -> Result<(), String> {
        for group in words.chunks(4) {
            let [class, hard, soft, seconds] = group else {
                return Err("Wrong number of arguments in buffer limit configuration.".into());
            };
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut value.normal,
                b"replica" | b"slave" => &mut value.replica,
                b"pubsub" => &mut value.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Some(hard_bytes), Some(soft_bytes), Some(soft_seconds)) =
                (parse_memory(hard), parse_memory(soft), parse_unsigned(seconds))
            else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            *limit = OutputLimit { hard_bytes, soft_bytes, soft_seconds };
        }
        Ok(())
    }

    fn show(&self, value: &OutputLimits) -> Word {
        join(describe_limits(value, "slave"))
    }

    fn lines(&self, value: &OutputLimits) -> Vec<String> {
        describe_limits(value, "replica")
    }
});

list_syntax!(ShutdownFlags {
    fn parse(&self, words: &[Word], value: &mut ShutdownFlags) -> Result<(), String> {
        let flag = |word: &Word| match &*String::from_utf8_lossy(word).to_ascii_uppercase() {
            "DEFAULT" => Some(ShutdownFlags::empty()),
            name => ShutdownFlags::from_name(name),
        };
        let flags = words.iter().map(flag).collect::<Option<ShutdownFlags>>().filter(|_| !words.is_empty());
        *value = flags.ok_or("argument(s) must be one of the following: default, save, nosave, now, force")?;
        if value.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(())
    }

    fn show(&self, value: &ShutdownFlags) -> Word {
        if value.is_empty() {
            return "default".into();
        }
        join(value.iter_names().map(|(name, _)| name.to_ascii_lowercase()))
    }
});

// Percentiles.
list_syntax!(Vec<f64> {
    fn parse(&self, words: &[Word], value: &mut Vec<f64>) -> Result<(), String> {
        let percentiles = words.iter().map(|word| parse_f64(word)).collect::<Option<_>>();
        *value = percentiles.ok_or("Invalid latency-tracking-info-percentiles parameters")?;
        if !value.iter().all(|percentile| (0.0..=100.0).contains(percentile)) {
            return Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]".into());
        }
        Ok(())
    }

    fn show(&self, value: &Vec<f64>) -> Word {
        join(value)
    }
});

/// In the order that CONFIG GET prints them; `A` stands for several others.
const EVENT_LETTERS: [(u8, KeyspaceEvents); 15] = {
    use KeyspaceEvents as E;
    [
        (
            b'A',
            E::all().difference(E::KEYSPACE.union(E::KEYEVENT).union(E::KEY_MISS).union(E::NEW)),
        ),
        (b'g', E::GENERIC),
        (b'$', E::STRING),
        (b'l', E::LIST),
        (b's', E::SET),
        (b'h', E::HASH),
        (b'z', E::ZSET),
        (b'x', E::EXPIRED),
        (b'e', E::EVICTED),
        (b't', E::STREAM),
        (b'd', E::MODULE),
        (b'n', E::NEW),
        (b'K', E::KEYSPACE),
        (b'E', E::KEYEVENT),
        (b'm', E::KEY_MISS),
    ]
};

impl Syntax<KeyspaceEvents> for Own {
    fn parse(&self, words: &[Word], value: &mut KeyspaceEvents) -> Result<(), String> {
        let class = |letter: &u8| {
            EVENT_LETTERS.iter().find(|entry| entry.0 == *letter).map(|entry| entry.1)
        };
        let events = words[0].iter().map(class).collect::<Option<_>>();
        *value = events.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
        Ok(())
    }

    fn show(&self, value: &KeyspaceEvents) -> Word {
        let mut left = *value;
        let mut letters = Vec::new();
        for (letter, events) in EVENT_LETTERS {
            if left.contains(events) {
                left -= events;
                letters.push(letter);
            }
        }
        letters
    }
}

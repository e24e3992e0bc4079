//! Commands of Redis and Valkey that do not exist here, but that their configurations may name.

const ABSENT_COMMANDS: &str = "clusterscan client|import-source";

/// `name` is in lower case, and may be a subcommand's.
pub fn is_absent_command(name: &[u8]) -> bool {
    if name.starts_with(b"cluster|") {
        return true;
    }
    let parent = name.split(|&byte| byte == b'|').next().unwrap_or_default();
    ABSENT_COMMANDS.split(' ').any(|absent| [name, parent].contains(&absent.as_bytes()))
}

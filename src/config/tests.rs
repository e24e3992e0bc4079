use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use tempfile::TempDir;

use super::*;

struct Files(TempDir);

impl Files {
    fn new() -> Files {
        Files(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        fs::write(&path, text).unwrap();
        path
    }

    fn load(&self, text: impl AsRef<[u8]>) -> Result<Config, String> {
        Config::from_args([self.write("redis.conf", text)]).map_err(|error| error.to_string())
    }
}

fn set(config: &mut Config, name: &str, value: impl AsRef<[u8]>) -> Result<(), String> {
    Directive::find(name.as_bytes()).unwrap().set(config, &[value.as_ref().to_vec()])
}

fn rules(config: &Config) -> Vec<(u64, u64)> {
    config.save.iter().map(|rule| (rule.seconds, rule.changes)).collect()
}

#[test]
fn names_are_unique() {
    let mut seen = std::collections::HashSet::new();
    for name in DIRECTIVES.iter().flat_map(Directive::names) {
        assert!(seen.insert(name), "{name}");
    }
}

#[test]
fn files_from_any_editor_read_alike() {
    let clean = "port 7000\n# café\nmaxmemory 1kb\nrequirepass \"sé cret\"\nappendonly yes\n";
    let files = Files::new();
    let expected = files.load(clean).unwrap();
    assert_eq!((expected.port, expected.maxmemory, expected.appendonly), (7000, 1024, true));
    assert_eq!(expected.requirepass.as_deref(), Some("sé cret".as_bytes()));

    let marked = format!("\u{feff}{clean}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let variants: [Vec<u8>; 9] = [
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.trim_end().into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        b"\tPORT\t7000 \n  # caf\xe9 \"\nMaxMemory '1KB'\nrequirepass \"s\\xc3\\xa9 cret\"\nappendonly YES".into(),
        clean.replace("maxm", "\u{feff}maxm").into(),
    ];
    for variant in variants {
        assert_eq!(files.load(&variant).unwrap(), expected, "{}", variant.escape_ascii());
    }
}

#[test]
fn errors_name_the_place_and_the_cause() {
    let files = Files::new();
    for (line, cause) in [
        ("apendonly yes", "apendonly: unknown directive; the nearest is 'appendonly'"),
        ("port 70000", "port: argument must be between 0 and 65535 inclusive"),
        ("port 1 # one", "(a comment needs a line of its own)"),
        ("port", "wrong number of arguments"),
        ("maxmemory 99999999999999gb", "must be a memory value"),
        ("save 60", "Invalid save parameters"),
        ("hz often", "integer"),
        ("requirepass \"hunter2", "unbalanced quotes"),
        ("dbfilename ../x", "can't be a path"),
        ("dir /no/such/dir", "No such file"),
        ("include /no/such/file", "No such file"),
        ("cluster-enabled yes", "not supported"),
        ("loadmodule /x.so", "not supported"),
        ("tls-key-file-pass hunter2", "not supported"),
    ] {
        let error = files.load(format!("# first\n{line}\n")).unwrap_err();
        assert!(error.contains("redis.conf, line 2: ") && error.contains(cause), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
    assert!(files.load(b"\xff\xfep").unwrap_err().contains("UTF-16"));
    assert!(Config::from_args(["/dev/zero"]).unwrap_err().cause.contains("16 MiB"));
}

#[test]
fn includes_are_read_in_place_and_in_order() {
    let files = Files::new();
    let dir = files.0.path().display();
    files.write("b.part", "port 2\n");
    files.write("a.part", "port 1\ntimeout 1\nmaxclients 1\n");
    files.write(".hidden.part", "nonsense");
    let config =
        files.load(format!("dir {dir}\ninclude *.part\ninclude none*\ntimeout 9")).unwrap();
    assert_eq!((config.port, config.timeout, config.maxclients), (2, 9, 1));
    assert!(
        files.load(format!("include {dir}/redis.conf")).unwrap_err().contains("include itself")
    );
}

#[test]
fn the_command_line_follows_the_file() {
    let files = Files::new();
    let path = files.write("redis.conf", "port 1\nsave 900 1\nsave 60 5\n");
    let load =
        |args: &[&str]| Config::from_args([&[path.to_str().unwrap()], args].concat()).unwrap();
    assert_eq!(rules(&load(&["--save", "1 2"])), [(900, 1), (60, 5), (1, 2)]);
    assert_eq!(rules(&load(&["--save", "", "--save", "1", "2"])), [(1, 2)]);
    let config = load(&["--save", "--port 2", "--requirepass", "--x y", "--slaveof", "h", "3"]);
    assert_eq!((rules(&config), config.port), (vec![], 2));
    assert_eq!(config.requirepass.unwrap(), b"--x y");
    assert_eq!(config.replicaof, Some(Primary { host: "h".into(), port: 3 }));
}

fn rewrite(
    path: &std::path::Path,
    config: &Config,
    user_lines: impl FnOnce(&[UserLine]) -> std::io::Result<Vec<String>>,
) -> std::io::Result<()> {
    std::fs::write(path, rewritten(path, config, user_lines)?)
}

#[test]
fn rewrite_touches_only_what_changed() {
    let files = Files::new();
    let old =
        b"# caf\xe9\nMaxMemory 1gb\nsave 1 1\n# between\nsave 2 2\nuser old on\nslaveof h 1\n";
    let mut config = files.load(old).unwrap();
    config.dir = Config::default().dir;
    (config.replicaof, config.threads) = (None, 8);
    set(&mut config, "save", "3 3").unwrap();
    set(&mut config, "requirepass", "a\nport 1").unwrap();
    let (path, link) = (config.config_file.clone().unwrap(), files.0.path().join("link"));
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    symlink(&path, &link).unwrap();

    for _ in 0..2 {
        rewrite(&link, &config, |_| Ok(vec!["user new on".into()])).unwrap();
        let expected = b"# caf\xe9\nMaxMemory 1gb\n# between\nsave 3 3\nuser new on\n\
                         # Generated by CONFIG REWRITE\nrequirepass \"a\\nport 1\"\n";
        assert_eq!(
            fs::read(&path).unwrap().escape_ascii().to_string(),
            expected.escape_ascii().to_string()
        );
    }
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(files.0.path().read_dir().unwrap().count(), 2);
}

#[test]
fn rewrite_overrides_included_files() {
    let files = Files::new();
    let part = files.write("part", "timeout 5\nsave 7 7\nreplicaof h 1\n");
    let mut config = files.load(format!("timeout 1\ninclude {}\n", part.display())).unwrap();
    (config.timeout, config.replicaof) = (0, None);
    set(&mut config, "save", "8 8").unwrap();
    let path = config.config_file.clone().unwrap();
    rewrite(&path, &config, |_| Ok(vec![])).unwrap();
    assert_eq!(Config::from_args([path]).unwrap(), config);
}

#[test]
fn any_accepted_value_survives_a_rewrite() {
    let values: [&[u8]; 16] = [
        b"",
        b"yes",
        b"no",
        b"7",
        b"-1",
        b"3mb",
        b"5 6 7 8",
        b"always",
        b"KEA",
        b"nosave now",
        b"host 1",
        b"pubsub 1 2 3",
        b"a \"b\"\r\nport 1",
        b"\xff\0'",
        b"#x",
        b"'\\\"' -::1",
    ];
    let files = Files::new();
    let mut config = files.load("threads 1").unwrap();
    let path = config.config_file.clone().unwrap();
    for value in values {
        for directive in DIRECTIVES.iter().filter(|directive| directive.name != "dir") {
            let mut changed = config.clone();
            if set(&mut changed, &directive.name, value).is_ok() {
                config = changed;
            }
        }
        rewrite(&path, &config, |_| Ok(vec![])).unwrap();
        let loaded = Config::from_args([&path]).unwrap();
        for directive in DIRECTIVES.iter() {
            assert_eq!(directive.show(&loaded), directive.show(&config), "{}", directive.name);
        }
    }
}

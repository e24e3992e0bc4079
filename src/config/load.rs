//! Builds the configuration from the command line and the files that it names.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::directive::{DIRECTIVES, Directive, WRONG_ARITY};
use super::syntax::Word;
use super::text::{is_remark, read_text};
use super::{Config, Rename, UserLine};
use crate::base::words::{quote, split_args};

const INCLUDE_DEPTH_MAX: usize = 16;

/// Why the server cannot start with this configuration. It never repeats a line, which may hold a password.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct ConfigError {
    pub place: String,
    pub cause: String,
}

impl ConfigError {
    pub fn new(place: impl ToString, cause: impl ToString) -> Self {
        ConfigError { place: place.to_string(), cause: cause.to_string() }
    }
}

impl Config {
    /// Reads `[redis.conf|-] [--directive value ...]`, without the program's name. `dir` comes out absolute.
    pub fn from_args(
        args: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Config, ConfigError> {
        let mut args: Vec<Word> = args.into_iter().map(|arg| arg.into().into_vec()).collect();
        let mut loader = Loader { dir_place: "the working directory".into(), ..Loader::default() };
        let file = args.first().is_some_and(|arg| !arg.starts_with(b"--")).then(|| args.remove(0));
        let stdin_last = args.pop_if(|arg| arg == b"-").is_some();
        if let Some(file) = file.as_ref().filter(|file| *file != b"-") {
            let path = Path::new(OsStr::from_bytes(file));
            loader.read_file(path, "command line")?;
            loader.config.config_file = std::path::absolute(path).ok();
        }
        if stdin_last || file.is_some_and(|file| file == b"-") {
            let text = read_text(io::stdin())
                .map_err(|error| ConfigError::new("standard input", error))?;
            loader.read_lines(&text, "standard input")?;
        }
        for words in group_options(args)? {
            loader.apply(&words, "command line")?;
        }
        loader.finish()
    }
}

/// What a file with this text sets. Lines in error set nothing.
pub fn parse_text(text: &[u8]) -> Config {
    let mut loader = Loader::default();
    for line in text.split(|&byte| byte == b'\n') {
        let _ = loader.read_lines(line, "");
    }
    // A relative `dir` depends on where the server is started, so it is left as it is.
    if loader.config.dir.is_absolute()
        && let Ok(dir) = resolve_directory(&loader.config.dir)
    {
        loader.config.dir = dir;
    }
    loader.config
}

/// Turns `--name value ... --name ...` into one list of words for each directive.
fn group_options(args: Vec<Word>) -> Result<Vec<Vec<Word>>, ConfigError> {
    let mut options: Vec<Vec<Word>> = Vec::new();
    for arg in args {
        // A directive's first value may itself start with dashes, but a bare `--save` has none.
        let wants_value =
            matches!(options.last().map(|words| &words[..]), Some([name]) if name != b"save");
        match (arg.strip_prefix(b"--"), options.last_mut()) {
            (Some(option), _) if !wants_value => {
                options.push(
                    split_args(option).map_err(|error| ConfigError::new("command line", error))?,
                );
            }
            (_, Some(words)) => words.push(arg),
            (_, None) => {
                return Err(ConfigError::new(
                    "command line",
                    format!("expected --directive, not {}", quote(&arg)),
                ));
            }
        }
    }
    options
        .iter_mut()
        .filter(|words| words[..] == [b"save"])
        .for_each(|words| words.push(Word::new()));
    Ok(options)
}

#[derive(Default)]
struct Loader {
    config: Config,
    depth: usize,
    /// The first `save` line replaces the default rules; later ones add to it.
    save_seen: bool,
    dir_place: String,
}

impl Loader {
    fn read_file(&mut self, path: &Path, named_at: &str) -> Result<(), ConfigError> {
        let name = path.display().to_string();
        let text = File::open(path).and_then(read_text);
        let text = text
            .map_err(|error| ConfigError::new(named_at, format!("cannot read {name}: {error}")))?;
        self.read_lines(&text, &name)
    }

    fn read_lines(&mut self, text: &[u8], source: &str) -> Result<(), ConfigError> {
        for (index, line) in
            text.split(|&byte| byte == b'\n').enumerate().filter(|(_, line)| !is_remark(line))
        {
            let place = format!("{source}, line {}", index + 1);
            let words = split_args(line).map_err(|error| ConfigError::new(&place, error))?;
            self.apply(&words, &place)?;
        }
        Ok(())
    }

    fn apply(&mut self, words: &[Word], place: &str) -> Result<(), ConfigError> {
        let Some((name, values)) = words.split_first() else { return Ok(()) };
        let fail = |cause: &str| ConfigError::new(place, format!("{}: {cause}", quote(name)));
        match (&name.to_ascii_lowercase()[..], values) {
            (b"include", [pattern]) => self.include(pattern, place)?,
            (b"user", [name, rules @ ..]) => {
                self.config.users.push(UserLine {
                    place: place.into(),
                    name: name.clone(),
                    rules: rules.to_vec(),
                });
            }
            (b"rename-command", [from, to]) => {
                self.config.renames.push(Rename {
                    place: place.into(),
                    from: from.clone(),
                    to: to.clone(),
                });
            }
            (b"include" | b"user" | b"rename-command", _) => return Err(fail(WRONG_ARITY)),
            (b"sentinel", _) => {
                return Err(fail("Ringkeep is not a Sentinel; run redis-sentinel beside it"));
            }
            (name, _) => {
                let directive = Directive::find(name).ok_or_else(|| fail(&unknown(name)))?;
                self.set(directive, values, place)
                    .map_err(|cause| fail(&(cause + comment_hint(values))))?;
            }
        }
        Ok(())
    }

    fn set(&mut self, directive: &Directive, values: &[Word], place: &str) -> Result<(), String> {
        let earlier_rules = self.config.save.clone();
        directive.set(&mut self.config, values)?;
        if directive.name == "save" {
            if std::mem::replace(&mut self.save_seen, true) && !self.config.save.is_empty() {
                self.config.save.splice(..0, earlier_rules);
            }
        } else if directive.name == "dir" {
            self.dir_place = place.into();
        }
        Ok(())
    }

    fn include(&mut self, pattern: &[u8], place: &str) -> Result<(), ConfigError> {
        if self.depth == INCLUDE_DEPTH_MAX {
            let cause = format!(
                "includes are nested more than {INCLUDE_DEPTH_MAX} deep; does a file include itself?"
            );
            return Err(ConfigError::new(place, cause));
        }
        let paths = expand_wildcards(&self.config.dir, Path::new(OsStr::from_bytes(pattern)));
        for path in paths.map_err(|error| {
            ConfigError::new(place, format!("cannot list {}: {error}", quote(pattern)))
        })? {
            self.depth += 1;
            let outcome = self.read_file(&path, place);
            self.depth -= 1;
            outcome?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Config, ConfigError> {
        self.config.dir = resolve_directory(&self.config.dir).map_err(|error| {
            ConfigError::new(
                &self.dir_place,
                format!("dir: cannot use {}: {error}", self.config.dir.display()),
            )
        })?;
        self.config.threads_automatic = self.config.threads == 0;
        Ok(self.config)
    }
}

pub fn resolve_directory(path: &Path) -> io::Result<PathBuf> {
    let path = path.canonicalize()?;
    if path.is_dir() { Ok(path) } else { Err(io::Error::from_raw_os_error(libc::ENOTDIR)) }
}

fn unknown(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(&name[..name.len().min(64)]);
    let known =
        DIRECTIVES.iter().flat_map(Directive::names).chain(["include", "user", "rename-command"]);
    let nearest =
        known.min_by_key(|known| strsim::damerau_levenshtein(&name, known)).unwrap_or_default();
    format!("unknown directive; the nearest is '{nearest}'")
}

fn comment_hint(values: &[Word]) -> &'static str {
    if values.iter().skip(1).any(|word| word.starts_with(b"#")) {
        " (a comment needs a line of its own)"
    } else {
        ""
    }
}

/// The files that `pattern` names from `base`, sorted. A pattern with wildcards may match nothing.
fn expand_wildcards(base: &Path, pattern: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = vec![base.to_owned()];
    let mut wild = false;
    for part in pattern {
        if part.as_bytes().iter().any(|byte| b"*?[".contains(byte)) {
            wild = true;
            let directories = paths.iter().filter(|path| path.is_dir());
            paths = directories
                .map(|path| entries_matching(path, part.as_bytes()))
                .collect::<io::Result<Vec<_>>>()?
                .concat();
        } else {
            paths.iter_mut().for_each(|path| path.push(part));
        }
    }
    paths.retain(|path| !wild || path.exists());
    paths.sort();
    Ok(paths)
}

fn entries_matching(directory: &Path, pattern: &[u8]) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in directory.read_dir()? {
        let name = entry?.file_name();
        let hidden = name.as_bytes().starts_with(b".") && !pattern.starts_with(b".");
        if !hidden && crate::base::glob::matches(pattern, name.as_bytes()) {
            paths.push(directory.join(name));
        }
    }
    Ok(paths)
}

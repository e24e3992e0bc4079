//! Builds Lua 5.1 from the sources in the `lua-src` crate, with one change: a string's hash comes
//! from `src/script/vm/string_hash.rs`.

use std::error::Error;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{env, fs};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const STRING_TABLE_FILE: &str = "lstring.c";
/// The first and last tokens of the code that hashes a sample of a string.
const SAMPLING_START: &str = "unsigned int h = cast(unsigned int, l);";
const SAMPLING_END: &str = "str[l1-1]));";
const HASHING: &str = "extern unsigned int ringkeep_lua_string_hash(const char *, size_t);
  unsigned int h = ringkeep_lua_string_hash(str, l);";

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let sources = find_sources(&out.join("listing"))?;
    let string_table = out.join(STRING_TABLE_FILE);
    fs::write(&string_table, patch(&fs::read_to_string(sources.join(STRING_TABLE_FILE))?)?)?;
    let mut files = files_in(&sources)?;
    files.retain(|file| file.extension() == Some(OsStr::new("c")));
    files.retain(|file| !file.ends_with(STRING_TABLE_FILE));

    let mut build = cc::Build::new();
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        build.define("LUA_USE_APICHECK", None);
    }
    build.define("LUA_USE_LINUX", None).warnings(false).include(&sources);
    Ok(build.files(files).file(string_table).try_compile("lua5.1")?)
}

fn patch(source: &str) -> Result<String> {
    const CHANGED: &str = "Lua's string hash is not where it was";
    let (before, rest) = source.split_once(SAMPLING_START).ok_or(CHANGED)?;
    let (_, after) = rest.split_once(SAMPLING_END).ok_or(CHANGED)?;
    Ok([before, HASHING, after].concat())
}

/// `lua-src` neither takes a patch nor says where its sources are. So its build is run with flags
/// that make the compiler write, in place of each object, a line for every header that it read.
fn find_sources(scratch: &Path) -> Result<PathBuf> {
    let flags = env::var_os("CFLAGS").unwrap_or_default();
    let mut listing_flags = flags.clone();
    listing_flags.push(" -MM -MP");
    // Listings from an earlier version of the crate would name its sources.
    _ = fs::remove_dir_all(scratch);
    set_compiler_flags(&listing_flags);
    let built = lua_src::Build::new().out_dir(scratch).try_build(lua_src::Lua51);
    set_compiler_flags(&flags);

    let folder_of_header = |file: &PathBuf| {
        let listing = fs::read_to_string(file).ok()?;
        let folder = listing.lines().find_map(|line| line.strip_suffix("/lstring.h:"))?;
        Some(folder.replace("\\ ", " ").replace("\\#", "#").replace("$$", "$").into())
    };
    let listings = files_in(&scratch.join("lib")).unwrap_or_default();
    // An archiver may refuse the listings, which matters only if there are none.
    let failure = || built.err().unwrap_or("the compiler did not list Lua's headers".into());
    listings.iter().find_map(folder_of_header).ok_or_else(failure)
}

fn set_compiler_flags(flags: &OsStr) {
    // SAFETY: this program has one thread.
    unsafe { env::set_var("CFLAGS", flags) };
}

/// Sorted, so that builds are reproducible.
fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut files = paths.collect::<Result<Vec<_>>>()?;
    files.sort();
    Ok(files)
}

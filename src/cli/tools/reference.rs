//! Keeps the shell completions and the manual page in step with the tools' options.

use std::fs;
use std::path::PathBuf;

use clap::{Arg, ArgAction, CommandFactory, ValueHint};
use clap_complete::{Generator, Shell};

use super::Invocation;

fn packaged(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "packaging", name].iter().collect()
}

#[test]
fn the_completions_are_current() {
    let settings =
        Arg::new("settings").help("The server's settings").value_hint(ValueHint::FilePath);
    let version =
        Arg::new("version").long("version").help("Print version").action(ArgAction::SetTrue);
    let mut command = Invocation::command().args([settings, version]).disable_help_subcommand(true);
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        let (path, mut script) =
            (packaged("completions").join(shell.file_name("ringkeep")), Vec::new());
        clap_complete::generate(shell, &mut command, "ringkeep", &mut script);
        if std::env::var_os("RINGKEEP_UPDATE_DOCS").is_some() {
            fs::write(&path, &script).unwrap();
        }
        let remedy = "RINGKEEP_UPDATE_DOCS=1 cargo test --lib tools::reference";
        assert!(fs::read(&path).unwrap() == script, "{path:?} is stale: run {remedy}");
    }
}

#[test]
fn the_manual_page_has_every_tool_and_option() {
    let page = fs::read_to_string(packaged("ringkeep.1")).unwrap().replace("\\-", "-");
    for tool in Invocation::command().get_subcommands() {
        let name = tool.get_name();
        let section = page.split("\n.S").find(|section| section.starts_with(&format!("S {name} ")));
        let section = section.unwrap_or_else(|| panic!("the page lacks {name}"));
        for option in tool.get_arguments().filter_map(Arg::get_long) {
            assert!(section.contains(&format!("--{option}")), "the page lacks {name} --{option}");
        }
    }
}

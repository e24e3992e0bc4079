//! Keeps the tables of `docs/configuration.md` in step with the code.

use super::directive::Kind;
use super::{Access, Config, DIRECTIVES, Directive};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/configuration.md");
const MARKER: &str =
    "<!-- Generated from here on: RINGKEEP_UPDATE_DOCS=1 cargo test --lib config::reference -->\n";

fn code(text: &str) -> String {
    format!("`{}`", if text.is_empty() { "\"\"" } else { text })
}

fn working_row(directive: &Directive) -> String {
    let names: Vec<_> = directive.names().map(code).collect();
    let default = code(&String::from_utf8(directive.show(&Config::default())).unwrap());
    let access = match directive.access {
        Access::Live => "yes",
        Access::Protected => "protected",
        Access::Fixed => "no",
    };
    format!("| {} | {default} | {access} | {} |\n", names.join(", "), directive.note)
}

fn tables() -> String {
    let mut working =
        String::from("| Directive | Default | CONFIG SET | Meaning |\n|---|---|---|---|\n");
    let mut refused =
        String::from("| Directive | Accepted value | Why, or what to do |\n|---|---|---|\n");
    let mut ignored = String::from("| Why | Directives |\n|---|---|\n");
    for group in DIRECTIVES.chunk_by(|a, b| a.note == b.note) {
        let names = group.iter().map(|it| code(&it.name)).collect::<Vec<_>>().join(", ");
        let note = group[0].note;
        match group[0].kind {
            Kind::Working(_) => working.extend(group.iter().map(working_row)),
            Kind::Ignored { .. } => ignored += &format!("| {note} | {names} |\n"),
            Kind::Refused { .. } => refused.extend(group.iter().map(|it| {
                let value = String::from_utf8(it.show(&Config::default())).unwrap();
                format!("| {} | {} | {note} |\n", code(&it.name), code(&value))
            })),
        }
    }
    format!(
        "\n## Directives\n\n{working}\n## Refused directives\n\n{refused}\n## Ignored directives\n\n{ignored}"
    )
}

#[test]
fn the_reference_page_is_current() {
    let page = std::fs::read_to_string(PAGE).unwrap();
    let current = format!("{}{MARKER}{}", page.split_once(MARKER).unwrap().0, tables());
    if std::env::var_os("RINGKEEP_UPDATE_DOCS").is_some() {
        std::fs::write(PAGE, current).unwrap();
    } else {
        assert!(page == current, "docs/configuration.md is stale; see the comment in it");
    }
}

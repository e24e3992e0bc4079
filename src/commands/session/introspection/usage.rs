//! Reads the notation in which `manual.txt` gives a command's arguments.

use std::iter::Peekable;

pub enum Form {
    Value(String),
    /// Nothing but its token.
    Token,
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

pub struct Argument {
    pub form: Form,
    /// The keyword that introduces it.
    pub token: Option<String>,
    pub is_optional: bool,
    pub repeats: bool,
    /// Whether the token comes again with each repetition.
    pub repeats_token: bool,
}

impl Argument {
    fn new(form: Form, token: Option<String>) -> Self {
        Argument { form, token, is_optional: false, repeats: false, repeats_token: false }
    }

    fn is_plain(&self) -> bool {
        !self.is_optional && !self.repeats
    }

    /// Several as one, in the form that `combine` gives them. One alone stays as it is.
    fn from_parts(mut parts: Vec<Argument>, combine: fn(Vec<Argument>) -> Form) -> Self {
        if parts.len() == 1 { parts.remove(0) } else { Argument::new(combine(parts), None) }
    }

    /// Its own name, or else one made from its first keyword or its first part.
    pub fn name(&self) -> String {
        match (&self.form, &self.token) {
            (Form::Value(name), _) => name.clone(),
            (_, Some(token)) => token.to_ascii_lowercase(),
            (Form::OneOf(parts), None) => format!("{}-or-other", parts[0].name()),
            (Form::Block(parts), None) => format!("{}-block", parts[0].name()),
            (Form::Token, None) => unreachable!("a token has its word"),
        }
    }
}

/// Panics on a usage that is not well formed. A test reads them all.
pub fn parse(usage: &str) -> Vec<Argument> {
    let space_out = |text: String, mark: &str| text.replace(mark, &format!(" {mark} "));
    let spaced = ["[", "]", "<", ">", "|", "..."].into_iter().fold(usage.to_owned(), space_out);
    let mut words = spaced.split_whitespace().peekable();
    let arguments = sequence(&mut words);
    assert_eq!(words.next(), None, "{usage}");
    arguments
}

fn sequence<'a>(words: &mut Peekable<impl Iterator<Item = &'a str>>) -> Vec<Argument> {
    let mut arguments: Vec<Argument> = Vec::new();
    while let Some(word) = words.next_if(|word| !["]", ">", "|"].contains(word)) {
        let mut argument = match word {
            "[" => Argument { is_optional: true, ..choice(words, "]") },
            "<" => choice(words, ">"),
            _ if word.contains(char::is_lowercase) => Argument::new(Form::Value(word.into()), None),
            _ => Argument::new(Form::Token, Some(word.into())),
        };
        if words.next_if_eq(&"...").is_some() {
            (argument.repeats, argument.repeats_token) = (true, argument.token.is_some());
        }
        if argument.token.is_none() && !argument.is_optional {
            let is_keyword =
                |last: &mut Argument| matches!(last.form, Form::Token) && last.is_plain();
            argument.token = arguments.pop_if(is_keyword).and_then(|keyword| keyword.token);
        }
        arguments.push(argument);
    }
    arguments
}

fn choice<'a>(words: &mut Peekable<impl Iterator<Item = &'a str>>, closer: &str) -> Argument {
    let mut alternatives = vec![Argument::from_parts(sequence(words), Form::Block)];
    while words.next_if_eq(&"|").is_some() {
        alternatives.push(Argument::from_parts(sequence(words), Form::Block));
    }
    assert_eq!(words.next(), Some(closer));
    Argument::from_parts(alternatives, Form::OneOf)
}

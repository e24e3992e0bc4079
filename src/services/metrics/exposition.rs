//! Prometheus's text format.

use std::fmt::{Display, Write};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub type Labels<'a> = &'a [(&'a str, &'a str)];

#[derive(Clone, Copy)]
pub enum Kind {
    Counter,
    Gauge,
    Histogram,
}

#[derive(Default)]
pub struct Exposition {
    text: String,
    family: &'static str,
}

impl Exposition {
    /// Begins the metric that the next samples belong to.
    pub fn family(&mut self, name: &'static str, kind: Kind, help: impl Display) {
        let kind = match kind {
            Kind::Counter => "counter",
            Kind::Gauge => "gauge",
            Kind::Histogram => "histogram",
        };
        self.family = name;
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
    }

    pub fn gauge(&mut self, name: &'static str, help: impl Display, value: impl Display) {
        self.family(name, Kind::Gauge, help);
        self.sample(&[], value);
    }

    pub fn sample(&mut self, labels: Labels, value: impl Display) {
        self.line("", labels, value);
    }

    /// `buckets` are upper bounds, each with all the observations within it.
    pub fn histogram(
        &mut self,
        labels: Labels,
        buckets: impl Iterator<Item = (f64, u64)>,
        count: u64,
        sum: f64,
    ) {
        let finite = buckets.map(|(bound, within)| (bound.to_string(), within));
        for (bound, within) in finite.chain([("+Inf".into(), count)]) {
            self.line("_bucket", &[labels, &[("le", &bound)]].concat(), within);
        }
        self.line("_sum", labels, sum);
        self.line("_count", labels, count);
    }

    pub fn finish(self) -> String {
        self.text
    }

    fn line(&mut self, suffix: &str, labels: Labels, value: impl Display) {
        self.text.extend([self.family, suffix]);
        for (index, (name, value)) in labels.iter().enumerate() {
            self.text.extend([if index == 0 { "{" } else { "," }, name, "=\""]);
            for letter in value.chars() {
                match letter {
                    '\n' => self.text.push_str("\\n"),
                    '"' | '\\' => self.text.extend(['\\', letter]),
                    _ => self.text.push(letter),
                }
            }
            self.text.push('"');
        }
        let _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_label_can_end_its_line() {
        let mut out = Exposition::default();
        out.family("m", Kind::Gauge, "h");
        out.sample(&[("a", "x\"} 1\nn\\"), ("b", "")], 2);
        assert_eq!(out.finish().lines().nth(2), Some(r#"m{a="x\"} 1\nn\\",b=""} 2"#));
    }
}

//! A list for a report, which stays short however much is found.

use serde_json::json;

const LISTED_MAX: usize = 1000;

#[derive(Default)]
pub struct Findings {
    listed: Vec<String>,
    count: u64,
}

impl Extend<String> for Findings {
    fn extend<I: IntoIterator<Item = String>>(&mut self, findings: I) {
        for finding in findings {
            self.count += 1;
            if self.listed.len() < LISTED_MAX {
                self.listed.push(finding);
            }
        }
    }
}

impl Findings {
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn lines(&self, prefix: &str) -> Vec<String> {
        let unlisted = self.count - self.listed.len() as u64;
        let rest = (unlisted > 0).then(|| format!("and {unlisted} more"));
        self.listed.iter().chain(&rest).map(|finding| format!("{prefix}{finding}")).collect()
    }

    pub fn json(&self) -> serde_json::Value {
        json!({ "count": self.count, "listed": self.listed })
    }
}

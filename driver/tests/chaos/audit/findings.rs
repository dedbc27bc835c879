//! The broken rules of one stream, and their report.

use std::collections::BTreeMap;

use crate::message::Run;

/// How many cases of each rule are shown.
const SHOWN: usize = 3;

#[derive(Default)]
pub struct Findings {
    cases: BTreeMap<String, Vec<(Option<Run>, String)>>,
    /// How each command ended.
    pub endings: BTreeMap<Run, String>,
}

impl Findings {
    pub fn add(&mut self, rule: &str, run: impl Into<Option<Run>>, details: String) {
        self.cases.entry(rule.into()).or_default().push((run.into(), details));
    }

    /// Empty if all is well.
    pub fn report(&self, stream: &str) -> String {
        let mut report = String::new();
        for (rule, cases) in &self.cases {
            report += &format!("{stream}: {rule} ({} in all)\n", cases.len());
            for (run, details) in cases.iter().take(SHOWN) {
                let name = run.map(|run| format!("{run:?}")).unwrap_or_default();
                let ending = run.and_then(|run| self.endings.get(&run)).map_or("", String::as_str);
                report += &format!("    {name} {details} {ending}\n");
            }
        }
        report
    }
}

//! Holding a contest: the auditions of the peers' settings, and then the rounds.

use std::time::Duration;

use termline_benchmarks::steal::{self, Rounds};
use termline_benchmarks::{Outcome, Result, Trial, Workload, rounds};

use crate::Args;
use crate::contenders::Contender;
use crate::network::Built;
use crate::report::{Detail, Round, Row};
use crate::rows::{Contest, Peer, Target};

/// One side of a contest.
struct Entrant {
    /// What follows the name of its rows, after a slash, unless it is the contest's main peer.
    suffix: &'static str,
    /// The target of those rows.
    target: Option<Target>,
    label: String,
    contender: Contender,
    trial: Trial,
}

impl Entrant {
    fn run(&self) -> Result<Outcome> {
        Ok(self.trial.run(&self.contender).map_err(|error| format!("{}: {error}", self.label))?)
    }
}

/// A contest on its network.
pub struct Turns<'a> {
    contest: &'a Contest,
    args: &'a Args,
    network: Built,
}

impl<'a> Turns<'a> {
    pub fn new(contest: &'a Contest, args: &'a Args) -> Result<Self> {
        Ok(Self { contest, args, network: contest.network.build()? })
    }

    /// Measures Termline and its peers, and returns a row for each metric and peer.
    pub fn compare(&self) -> Result<Vec<Row>> {
        let mut entrants = vec![self.ours()?];
        entrants.extend(self.main_peers()?);
        let main_peers = 1..entrants.len();
        let is_shown = |target: Option<Target>| target.is_some() || !self.args.quick;
        for other in self.contest.others.iter().filter(|other| is_shown(other.target)) {
            let entrant = self.audition(&other.candidates)?;
            entrants.push(Entrant { suffix: other.suffix, target: other.target, ..entrant });
        }
        let Rounds { kept, discarded } = self.play(&entrants)?;

        let mut rows = Vec::new();
        for &(ref name, metric, target) in &self.contest.rows {
            let row = |index: usize, name, target| {
                let [rounds, discarded] = [&kept, &discarded].map(|rounds| {
                    let round = |(outcomes, steal): &(Vec<Outcome>, f64)| Round {
                        ours: metric.of(&outcomes[0]),
                        peer: metric.of(&outcomes[index]),
                        steal: *steal,
                    };
                    rounds.iter().map(round).collect()
                });
                let peer = entrants[index].label.clone();
                Row::new(name, Detail { metric, peer, target, rounds, discarded })
            };
            let lead = |&index: &usize| row(index, String::new(), None).times_better();
            let best = main_peers.clone().min_by(|a, b| lead(a).total_cmp(&lead(b)));
            let best = best.ok_or("the row has no peer")?;
            rows.push(row(best, name.clone(), target));
            for (index, Entrant { suffix, target, .. }) in entrants.iter().enumerate().skip(1) {
                if index != best && is_shown(*target) {
                    rows.push(row(index, format!("{name}/{suffix}"), *target));
                }
            }
        }
        Ok(rows)
    }

    /// Measures Termline without its peers, and returns a line for each metric.
    pub fn alone(&self) -> Result<Vec<String>> {
        let kept = self.play(&[self.ours()?])?.kept;
        let lines = self.contest.rows.iter().map(|(name, metric, _)| {
            let values: Vec<_> = kept.iter().map(|(outcomes, _)| metric.of(&outcomes[0])).collect();
            let median = rounds::median(values.iter().copied());
            format!("{name}: {median:.3} {}, the median of {values:.3?}", metric.unit())
        });
        Ok(lines.collect())
    }

    fn usual_turn(&self) -> Duration {
        Duration::from_millis(if self.args.quick { 300 } else { 600 })
    }

    fn enter(&self, contender: Contender) -> Result<Entrant> {
        let workload = Workload {
            pattern: self.contest.pattern,
            sizes: self.contest.sizes.clone(),
            warm_up: self.usual_turn() / 3 * self.contest.warm_up,
            duration: self.usual_turn() * self.contest.length,
        };
        let mut trial = Trial { hosts: self.network.hosts.clone(), ..Trial::new(workload)? };
        trial.cpus.retain(|_| self.contest.pinned);
        Ok(Entrant { suffix: "", target: None, label: contender.to_string(), contender, trial })
    }

    fn ours(&self) -> Result<Entrant> {
        self.enter(Contender::Termline(self.contest.ours.clone()))
    }

    /// The peers of which the best is held against the contest's target.
    fn main_peers(&self) -> Result<Vec<Entrant>> {
        match &self.contest.peer {
            Peer::Best(candidates) => Ok(vec![self.audition(candidates)?]),
            Peer::BestProduct(products) => products
                .iter()
                .map(|(suffix, candidates)| Ok(Entrant { suffix, ..self.audition(candidates)? }))
                .collect(),
            Peer::Baseline { label, subject, pattern } => {
                let mut entrant = self.enter(Contender::Termline(subject.clone()))?;
                entrant.label.clone_from(label);
                entrant.trial.workload.pattern = *pattern;
                entrant.trial.workload.duration = self.usual_turn();
                Ok(vec![entrant])
            }
        }
    }

    /// The candidate with the best single run in two turns, so that a slow spell of the machine does
    /// not count against it. One that fails is passed over.
    fn audition(&self, candidates: &[Contender]) -> Result<Entrant> {
        let tried = candidates.iter().take(if self.args.no_audition { 1 } else { usize::MAX });
        let mut candidates =
            tried.map(|one| self.enter(one.clone())).collect::<Result<Vec<_>>>()?;
        let metric = self.contest.rows[0].1;
        let mut scores = vec![0.0; candidates.len()];
        for _ in (0..2).filter(|_| candidates.len() > 1) {
            for (candidate, score) in candidates.iter().zip(&mut scores) {
                match candidate.run().map(|outcome| metric.of(&outcome)) {
                    Ok(value) => {
                        eprintln!("  trying {}: {value:.3} {}", candidate.label, metric.unit());
                        let merit = if metric.more_is_better() { value } else { 1.0 / value };
                        *score = f64::max(*score, merit);
                    }
                    Err(error) => eprintln!("  passing over {error}"),
                }
            }
        }
        let best = (0..scores.len()).max_by(|&a, &b| scores[a].total_cmp(&scores[b]));
        Ok(candidates.swap_remove(best.ok_or("the row has no peer")?))
    }

    /// Gives each entrant a turn in each round. A round's steal time is that of its worst turn.
    fn play(&self, entrants: &[Entrant]) -> Result<Rounds<Vec<Outcome>>> {
        let (name, max_steal) = (&self.contest.rows[0].0, self.args.max_steal);
        let limit = f64::from(max_steal) / 100.0;
        let rounds = steal::least_stolen(self.args.rounds.into(), limit, || {
            let turns = entrants.iter().map(|entrant| steal::during(|| entrant.run()));
            let (outcomes, shares): (Vec<_>, Vec<_>) = turns.collect::<Result<_>>()?;
            Ok((outcomes, shares.into_iter().fold(0.0, f64::max)))
        })?;
        if !rounds.discarded.is_empty() {
            let spoiled = rounds.kept.iter().filter(|round| round.1 > limit).count();
            eprintln!(
                "  {name}: rounds repeated for steal time over {max_steal}%: {}; kept although over it: {spoiled}",
                rounds.discarded.len()
            );
        }
        Ok(rounds)
    }
}

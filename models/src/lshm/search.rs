//! Finds the lowest of the objective's local minima from six starts.

use rand::RngExt;

use super::likelihood::{Likelihood, Ridge};
use super::training::Steps;
use super::{Options, Solver, Terms, coordinate};
use crate::numeric::newton::{self, Minimum};
use crate::numeric::simd;
use crate::{Error, Job, Result};

/// A term whose hazard sums to less than this over the training rows has vanished.
const VANISHED: f64 = 1e-6;
/// Within this of the lowest objective, the earlier start wins.
const SAME_OBJECTIVE: f64 = 1e-7;
/// A sample for exploring has at least this many rows, and this many failures for each parameter.
const SAMPLE_ROWS: f64 = 30_000.0;
const SAMPLE_FAILURES: f64 = 6.0;

#[derive(Debug, Clone)]
pub struct Found {
    pub terms: Terms,
    pub minimum: Minimum,
}

impl Found {
    fn is_finite(&self) -> bool {
        self.minimum.converged && self.minimum.runaways().next().is_none()
    }

    /// Fails unless this is a proper minimum. `names` are those of its parameters.
    pub fn require_finite(&self, names: &[String]) -> Result<()> {
        let slopes = self.minimum.runaways().filter(|&at| !names[at].ends_with("intercept"));
        match slopes.max_by(|&a, &b| self.minimum.at[a].abs().total_cmp(&self.minimum.at[b].abs())) {
            Some(at) => Err(Error::no_fit(format!(
                "term '{}' has no finite estimate, because the data separate the failures from the other rows; \
                 add lives or a ridge penalty",
                names[at]
            ))),
            None if self.is_finite() => Ok(()),
            None => Err(Error::no_fit(
                "the search did not converge; a larger ridge penalty or fewer features may help",
            )),
        }
    }
}

struct Search<'a> {
    steps: &'a Steps<'a>,
    ridge: &'a Ridge,
    solver: Solver,
    job: &'a Job<'a>,
}

pub fn search(steps: &Steps, ridge: &Ridge, options: &Options, job: &Job) -> Result<Found> {
    let all = Search { steps, ridge, solver: options.solver, job };
    let parameters = 2.0 * (steps.width() + 1) as f64;
    let share =
        (SAMPLE_ROWS / steps.lives.rows() as f64).max(SAMPLE_FAILURES * parameters / steps.failures() as f64);
    if share < 0.25 {
        let sample = steps.subset(|life| crate::simulate::rng(options.seed, life as u64).random_bool(share));
        if sample.check_support().is_ok() {
            // The sample stands for all rows, so its share of the ridge is its share of the data.
            let ridge = ridge.clone().map(|slopes| slopes.iter().map(|ridge| ridge * share).collect());
            let explored = Search { steps: &sample, ridge: &ridge, ..all }.six_starts(options.terms, 12)?;
            if explored.iter().all(Found::is_finite) {
                return all.polish(explored, options.terms);
            }
        }
    }
    lowest(all.six_starts(options.terms, 6)?)
}

fn lowest(found: Vec<Found>) -> Result<Found> {
    let usable = found.into_iter().filter(|found| found.minimum.value().is_finite());
    usable
        .reduce(
            |best, next| {
                if next.minimum.value() < best.minimum.value() - SAME_OBJECTIVE { next } else { best }
            },
        )
        .ok_or_else(|| Error::no_fit("the likelihood is not finite at any starting point"))
}

impl Search<'_> {
    /// Each term alone, then both from four mixtures of those two answers. `stages` scales the progress.
    fn six_starts(&self, terms: Terms, stages: usize) -> Result<Vec<Found>> {
        let flat = vec![0.0; self.steps.width()];
        if terms != Terms::Both {
            return Ok(vec![self.descend_from(terms, [&flat, &flat], 1.0)?]);
        }
        let mut found = Vec::new();
        for terms in [Terms::Latent, Terms::Transient] {
            found.push(self.descend_from(terms, [&flat, &flat], 1.0)?);
            self.job.progress(found.len(), stages);
        }
        let [wear, stress] = [0, 1].map(|run| found[run].minimum.at[1..].to_vec());
        let against: Vec<f64> = stress.iter().map(|slope| -slope).collect();
        for (latent, transient, share) in
            [(&flat, &flat, 0.5), (&wear, &flat, 0.9), (&flat, &stress, 0.1), (&wear, &against, 0.9)]
        {
            found.push(self.descend_from(Terms::Both, [latent, transient], share)?);
            self.job.progress(found.len(), stages);
        }
        Ok(found)
    }

    /// Carries each distinct minimum of a sample to all rows, best first.
    fn polish(&self, mut explored: Vec<Found>, wanted: Terms) -> Result<Found> {
        explored.sort_by(|a, b| a.minimum.value().total_cmp(&b.minimum.value()));
        explored.dedup_by(|a, b| a.terms == b.terms && (a.minimum.value() - b.minimum.value()).abs() < 1e-6);
        let (mut found, mut least) = (Vec::new(), f64::INFINITY);
        for start in &explored {
            let polished = self.descend(start.terms, &start.minimum.at, least)?;
            least = least.min(polished.minimum.value());
            found.push(polished);
            self.job.progress(explored.len() + found.len(), 2 * explored.len());
        }
        let best = lowest(found)?;
        if best.terms == wanted {
            return Ok(best);
        }
        // A weak term can vanish in a sample and still be there in all the rows.
        let (slopes, flat) = (&best.minimum.at[1..], &vec![0.0; self.steps.width()][..]);
        let both = match best.terms {
            Terms::Latent => self.descend_from(Terms::Both, [slopes, flat], 0.9)?,
            _ => self.descend_from(Terms::Both, [flat, slopes], 0.1)?,
        };
        lowest(vec![best, both])
    }

    /// Starts with these slopes, and intercepts at which the hazard sums to the number of failures,
    /// `latent_share` of it latent if there are two terms.
    fn descend_from(&self, terms: Terms, slopes: [&[f64]; 2], latent_share: f64) -> Result<Found> {
        let mut start = Vec::new();
        for term in (0..2).filter(|&term| terms.present()[term]) {
            let share = if terms == Terms::Both { [latent_share, 1.0 - latent_share][term] } else { 1.0 };
            let mut values = self.steps.design.linear(0.0, slopes[term]);
            let top = simd::range(&values).1;
            values.iter_mut().for_each(|value| *value -= top);
            simd::exp_in_place(&mut values);
            if term == 0 {
                for life in self.steps.lives.iter() {
                    simd::weigh_by_steps_left(&mut values[life], 1.0);
                }
            }
            start.push((share * self.steps.failures() as f64 / simd::sum(&values)).ln() - top);
            start.extend(slopes[term]);
        }
        self.descend(terms, &start, f64::INFINITY)
    }

    /// Descends to a minimum, dropping a term that vanishes. It gives up once it clearly cannot get below `rival`.
    fn descend(&self, terms: Terms, start: &[f64], rival: f64) -> Result<Found> {
        let likelihood = Likelihood::new(self.steps, terms, self.ridge, self.job);
        let size = likelihood.term_size();
        let mut vanished = None;
        let stop = |now: &Minimum| {
            // A vanished term's intercept has next to no gradient, which spares most passes here.
            let is_flat = |term: usize| {
                terms == Terms::Both && now.derivatives.gradient[term * size].abs() < 10.0 * VANISHED
            };
            vanished =
                (0..2).find(|&term| is_flat(term) && likelihood.totals(&now.at).hazard[term] < VANISHED);
            // Newton's model promises half of -gradient · step; allow four times that.
            let is_beaten = |(step, damped): (nalgebra::DVector<f64>, bool)| {
                !damped && now.value() + 2.0 * now.derivatives.gradient.dot(&step) > rival
            };
            vanished.is_some() || rival.is_finite() && now.derivatives.step().is_some_and(is_beaten)
        };
        let minimum = match self.solver {
            Solver::Newton => newton::minimize_until(&likelihood, start, self.job, stop)?,
            Solver::Coordinate => coordinate::minimize_until(&likelihood, start, self.job, stop)?,
        };
        let Some(vanished) = vanished else { return Ok(Found { terms, minimum }) };
        let (terms, rest) =
            if vanished == 0 { (Terms::Transient, size..2 * size) } else { (Terms::Latent, 0..size) };
        let mut found = self.descend(terms, &minimum.at[rest], rival)?;
        found.minimum.iterations += minimum.iterations;
        Ok(found)
    }
}

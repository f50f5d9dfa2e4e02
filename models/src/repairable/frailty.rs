//! A unit fails at the rate `frailty * rate * shape * age^(shape - 1) * exp(slopes . x)`, where the
//! frailty is an unseen multiplier with mean 1.

use std::sync::atomic::{AtomicUsize, Ordering};

use nalgebra::{DMatrix, DVector};
use rand::RngExt;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::fleet::{Errors, Estimate, Fleet};
use super::likelihood::{Likelihood, Peak};
use super::log::{EventLog, Unit, unit_features};
use super::{nonparametric, warnings};
use crate::features::{Encoder, Features};
use crate::model::{Fitted, Interval, Model, Report, Term};
use crate::numeric::simd;
use crate::{Error, Job, Result};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    #[default]
    Nonparametric,
    Gamma,
    /// No frailty.
    Classical,
}

/// The nonparametric method's estimators of the frailty's variance.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Variance {
    #[default]
    Spread,
    Moments,
    Factorial,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    pub method: Method,
    pub variance: Variance,
    /// The number of resamples; 0 gives analytic standard errors.
    pub bootstrap: usize,
    pub seed: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FrailtyModel {
    pub features: Encoder,
    pub method: Method,
    /// A unit with its features at `centres` expects exp(`log_failures`) failures by the age exp(`log_age`).
    pub log_failures: f64,
    pub log_age: f64,
    pub shape: f64,
    pub centres: Vec<f64>,
    /// 0 for a feature without an estimate.
    pub slopes: Vec<f64>,
    pub variance: f64,
}

impl Model for FrailtyModel {
    const KIND: &'static str = "frailty";

    fn is_sound(&self) -> bool {
        let width = self.features.width();
        self.shape > 0.0 && self.variance >= 0.0 && self.centres.len() == width && self.slopes.len() == width
    }
}

const TERMS: [&str; 3] = ["rate", "shape", "frailty_variance"];

/// The report's terms are `rate`, `shape`, the features, and `frailty_variance`.
pub fn fit(log: &EventLog, features: Features, options: &Options, job: &Job) -> Result<Fitted<FrailtyModel>> {
    if options.bootstrap == 1 {
        return Err(Error::input("one resample has no spread; give bootstrap => 0, or at least 2"));
    }
    let units = log.observed(job)?;
    let (encoder, mut design) = Encoder::fit(unit_features(&features, &units)?, &TERMS)?;
    check_support(&units)?;
    let names = encoder.column_names();
    let (kept, centres) = (design.estimable(&names, false, job)?, design.means());
    design.keep(&kept);
    let spans: Vec<f64> = design.ranges().iter().map(|(low, high)| high - low).collect();
    let kept_centres: Vec<f64> = kept.iter().map(|&at| centres[at]).collect();
    design.rescale(&kept_centres, &spans);
    let kept_names: Vec<String> = kept.iter().map(|&at| names[at].clone()).collect();
    let (fleet, log_age) = Fleet::new(&units, design, &kept_names);

    let Solution { estimate, errors: (covariance, variance_error), test, mut report } =
        solve(&fleet, log_age, options, job)?;
    warnings::warn(&fleet, options, estimate.variance, test.1, job);

    // To (ln rate, shape, slopes) in the user's units.
    let mut unscale = DMatrix::identity(kept.len() + 2, kept.len() + 2);
    unscale[(0, 1)] = -log_age;
    for (at, (centre, span)) in kept_centres.iter().zip(&spans).enumerate() {
        (unscale[(0, at + 2)], unscale[(at + 2, at + 2)]) = (-centre / span, 1.0 / span);
    }
    let shown = |estimate: &Estimate| {
        let mut values = &unscale * DVector::from_column_slice(&estimate.at);
        values[0] = values[0].exp();
        values.push(estimate.variance)
    };
    let (values, last) = (shown(&estimate), kept.len() + 2);
    let mut errors =
        (&unscale * covariance * unscale.transpose()).diagonal().map(f64::sqrt).push(variance_error);
    errors[0] *= values[0];
    let mut interval = Interval::Log;
    if options.bootstrap > 0 {
        let draws: Vec<DVector<f64>> = bootstrap(&fleet, options, job)?.iter().map(shown).collect();
        errors = DVector::from_fn(last + 1, |at, _| deviation(draws.iter().map(|draw| draw[at])));
        let mut variances: Vec<f64> = draws.iter().filter_map(|draw| not_negative(draw[last])).collect();
        variances.sort_unstable_by(f64::total_cmp);
        interval = Interval::Percentile(variances);
        report = report.with("refused_resamples", (options.bootstrap - draws.len()) as f64);
    }

    let variance = not_negative(estimate.variance);
    let mut slopes = vec![0.0; names.len()];
    report.terms = (0..2).map(|at| Term::positive(TERMS[at], values[at], errors[at])).collect();
    report.terms.extend(names.iter().map(|name| Term::plain(name, f64::NAN)));
    for (from, &to) in kept.iter().enumerate() {
        slopes[to] = values[from + 2];
        report.terms[to + 2] = Term::coefficient(&names[to], slopes[to], errors[from + 2]);
    }
    let term = Term::positive(TERMS[2], variance.unwrap_or(f64::NAN), errors[last]);
    report.terms.push(Term { p_value: test.1, interval, ..term });
    let report = report
        .with("raw_variance", estimate.variance)
        .with("heterogeneity_statistic", test.0)
        .with("heterogeneity_p_value", test.1)
        .with("ending_on_failure", units.iter().filter(|unit| unit.ends_on_failure).count() as f64);
    let model = FrailtyModel {
        features: encoder,
        method: options.method,
        log_failures: estimate.at[0],
        log_age,
        shape: estimate.at[1],
        centres,
        slopes,
        variance: variance.unwrap_or(0.0),
    };
    Ok(Fitted { model, report })
}

fn not_negative(variance: f64) -> Option<f64> {
    (!variance.is_nan()).then(|| variance.max(0.0))
}

fn check_support(units: &[Unit]) -> Result<()> {
    match units.iter().map(|unit| unit.failures).sum() {
        0.0 => Err(Error::no_fit("there is no failure, so the rate cannot be estimated")),
        _ if units.iter().any(|unit| unit.sum_of_logs.is_infinite()) => Err(Error::no_fit(
            "a failure at time 0 leaves the shape without a positive estimate; leave it out, or give its true age",
        )),
        1.0 => Err(Error::no_fit("there is only one failure, and the shape needs at least two")),
        _ => Ok(()),
    }
}

struct Solution {
    estimate: Estimate,
    errors: Errors,
    /// Of no heterogeneity: the statistic and its p-value.
    test: (f64, f64),
    /// Without its terms.
    report: Report,
}

fn solve(fleet: &Fleet, log_age: f64, options: &Options, job: &Job) -> Result<Solution> {
    let likelihood = Likelihood::new(fleet);
    let peaks = || -> Result<(Peak, Peak)> {
        fleet.check_separation(&fleet.failures, job)?;
        likelihood.both(job)
    };
    let test = |peaks: &Result<(Peak, Peak)>| match peaks {
        Ok((classical, gamma)) if fleet.len() > 1 => gamma.test_against(classical),
        _ => (f64::NAN, f64::NAN),
    };
    let solution = if options.method == Method::Nonparametric {
        let own =
            || nonparametric::fit(fleet, options.variance, job).and_then(|fit| Ok((fit.errors(fleet)?, fit)));
        let (own, peaks) = rayon::join(own, peaks);
        let (errors, nonparametric::Fit { estimate, variances: [spread, moments, factorial], .. }) = own?;
        let report = Report { iterations: Some(estimate.iterations), ..Report::default() }
            .with("variance.spread", spread)
            .with("variance.moments", moments)
            .with("variance.factorial", factorial);
        Solution { estimate, errors, test: test(&peaks), report }
    } else {
        let peaks = peaks();
        let (test, (classical, gamma)) = (test(&peaks), peaks?);
        let has_frailty = options.method == Method::Gamma;
        let peak = if has_frailty { gamma } else { classical }.finite()?;
        let estimate = peak.estimate();
        let parameters = estimate.at.len() + usize::from(has_frailty);
        let report = Report::new(
            Vec::new(),
            likelihood.log_likelihood(&peak, log_age),
            parameters,
            estimate.iterations,
        );
        Solution { estimate, errors: peak.errors()?, test, report }
    };
    job.check()?;
    Ok(solution)
}

/// The estimates from resamples of the units, without those that cannot be fitted.
fn bootstrap(fleet: &Fleet, options: &Options, job: &Job) -> Result<Vec<Estimate>> {
    let done = AtomicUsize::new(0);
    let draw = |number: usize| {
        job.check()?;
        let mut rng = crate::simulate::rng(options.seed, number as u64);
        let units: Vec<usize> = (0..fleet.len()).map(|_| rng.random_range(0..fleet.len())).collect();
        let estimate = refit(&fleet.choose(&units), options, &job.inner());
        job.progress(done.fetch_add(1, Ordering::Relaxed) + 1, options.bootstrap);
        match estimate {
            Err(Error::NoFit(_)) => Ok(None),
            estimate => estimate.map(Some),
        }
    };
    if fleet.len() == 1 {
        return Err(Error::no_fit(
            "the bootstrap resamples units, and there is only one; give bootstrap => 0",
        ));
    }
    // Each thread holds a resample and its fit.
    let threads = rayon::current_num_threads().min(options.bootstrap);
    job.claim(threads * fleet.len() * (100 + 16 * fleet.design.columns.len()))?;
    let draws: Vec<Option<Estimate>> =
        (0..options.bootstrap).into_par_iter().map(draw).collect::<Result<_>>()?;
    let draws: Vec<Estimate> = draws.into_iter().flatten().collect();
    if draws.len() < options.bootstrap {
        job.warn(format!(
            "{} of {} resamples could not be fitted and are left out, so the standard errors may be too small",
            options.bootstrap - draws.len(),
            options.bootstrap
        ));
    }
    Ok(draws)
}

fn refit(fleet: &Fleet, options: &Options, job: &Job) -> Result<Estimate> {
    if options.method == Method::Nonparametric {
        return Ok(nonparametric::fit(fleet, options.variance, job)?.estimate);
    }
    if simd::sum(&fleet.failures) < 2.0 {
        return Err(Error::no_fit("too few failures"));
    }
    fleet.check_separation(&fleet.failures, job)?;
    let likelihood = Likelihood::new(fleet);
    let peak =
        if options.method == Method::Gamma { likelihood.both(job)?.1 } else { likelihood.classical(job)? };
    Ok(peak.finite()?.estimate())
}

/// The sample standard deviation; NaN for fewer than two values.
fn deviation(values: impl ExactSizeIterator<Item = f64> + Clone) -> f64 {
    let count = values.len() as f64;
    let mean = values.clone().sum::<f64>() / count;
    let squares: f64 = values.map(|value| (value - mean).powi(2)).sum();
    if count < 2.0 { f64::NAN } else { (squares / (count - 1.0)).sqrt() }
}

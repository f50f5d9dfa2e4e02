//! Fits the Cox model.

use std::sync::atomic::Ordering;

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::partial::{Moments, Partial, Point, Risks};
use super::{Baseline, CoxModel, Options, proportionality, start};
use crate::data::LifeData;
use crate::features::{Design, Encoder, Features, independent_columns};
use crate::life::observed_rows;
use crate::life::risk_sets::{RiskSets, Spell};
use crate::model::{Fitted, Report, Term};
use crate::numeric::newton::{self, Minimum};
use crate::numeric::{chi_squared_tail, covariance, simd};
use crate::{Error, Job, Result};

/// A finite maximum takes under 30 steps, and few trials whose risks overflow.
const MAX_STEPS: usize = 100;
const MAX_OVERFLOWS: usize = 60;
/// With fewer clusters, robust standard errors are noticeably too small.
const FEW_CLUSTERS: usize = 10;
/// What the risk sets and the baseline take beyond other fits, when every row fails at a time of its own.
const BYTES_PER_ROW: usize = 300;

/// How a feature became a column of the search: (x - its spell's centre) / span.
struct Scaling {
    feature: usize,
    centres: Vec<f64>,
    span: f64,
}

/// The report's terms are the features' effects on the log hazard.
pub fn fit(data: &LifeData, features: Features, options: &Options, job: &Job) -> Result<Fitted<CoxModel>> {
    job.claim(data.len() * BYTES_PER_ROW)?;
    let (encoder, mut design) = Encoder::fit(features, &[])?;
    let (names, rows) = (encoder.column_names(), observed_rows(data, job));
    if !rows.iter().any(|&row| data.failed[row]) {
        return Err(Error::no_fit("there is no failure, so hazards cannot be compared"));
    }
    let (risk_sets, (varying, (means, deviations))) = rayon::join(
        || RiskSets::new(data, &rows, options.strata.as_ref().map(|strata| &strata.codes[..])),
        || (design.estimable(&names, options.l2 > 0.0, job), describe(&design, data, &rows)),
    );
    let varying = varying?;
    // The search's tolerances suit weights near 1.
    let unit = rows.iter().map(|&row| data.weight_of(row)).sum::<f64>() / rows.len() as f64;
    let mut partial =
        Partial::new(&risk_sets, risk_sets.gather(|row| data.weight_of(row) / unit), options.ties, job);
    design.keep(&varying);
    let mut scalings;
    (partial.columns, scalings) = design
        .columns
        .into_par_iter()
        .zip(varying)
        .map(|(column, at)| scale(&risk_sets, &column, at))
        .unzip::<_, _, _, Vec<_>>();
    let ridge = |scaling: &Scaling| {
        let size = if options.standardises { deviations[scaling.feature] } else { 1.0 };
        options.l2 / unit * (size / scaling.span).powi(2)
    };
    partial.ridge = DVector::from_iterator(scalings.len(), scalings.iter().map(ridge));
    let (null_log_likelihood, first) = first_point(&partial, data, options, job)?;
    drop_uninformative(&mut partial, &mut scalings, &first.moments, &names, options, job);
    let start =
        if first.slopes.len() == scalings.len() { first.slopes.clone() } else { vec![0.0; scalings.len()] };
    // With fewer columns, the slopes no longer match, and only its memory is used again.
    partial.remember(first);
    let is_hopeless = |now: &Minimum| {
        now.iterations > MAX_STEPS || partial.overflows.load(Ordering::Relaxed) > MAX_OVERFLOWS
    };
    let minimum = newton::minimize_until(&partial, &start, job, is_hopeless)?;

    let Point { risks, means: risk_set_means, moments, .. } = partial.point(&minimum.at);
    let kept_names: Vec<&str> = scalings.iter().map(|scaling| names[scaling.feature].as_str()).collect();
    let inverse = checked_inverse(&partial, &minimum, &risks, &moments, &kept_names)?;
    job.check()?;
    let covariance = match &options.clusters {
        Some(clusters) => {
            &inverse * score_spread(&partial, &risks, &risk_set_means, clusters, job) * &inverse
        }
        None => &inverse / unit,
    };
    let mut slopes = vec![0.0; names.len()];
    let mut terms: Vec<Term> = names.iter().map(|name| Term::plain(name, f64::NAN)).collect();
    for (at, &Scaling { feature, span, .. }) in scalings.iter().enumerate() {
        slopes[feature] = minimum.at[at] / span;
        terms[feature] =
            Term::coefficient(&names[feature], slopes[feature], covariance[(at, at)].sqrt() / span);
    }
    job.check()?;
    let pooled = options.strata.as_ref().map(|_| RiskSets::new(data, &rows, None));
    let clock = proportionality::clock(&risk_sets, pooled.as_ref());
    let tests = proportionality::test(&partial, &risks, &risk_set_means, &inverse, &clock, unit);
    let tests = tests.named(&names, scalings.iter().map(|scaling| scaling.feature));

    let failures: f64 = partial.terms.iter().map(|term| term.weight).sum();
    let [null, fitted] =
        [null_log_likelihood, risks.log_likelihood].map(|log| unit * (log - failures * unit.ln()));
    let (width, statistic) = (scalings.len(), 2.0 * (fitted - null).max(0.0));
    let is_plain = options.clusters.is_none() && options.l2 == 0.0 && width > 0;
    let parameters = if options.l2 > 0.0 { inverse.dot(&moments.information) } else { width as f64 };
    let report = Report {
        aic: Some(2.0 * (parameters - fitted)),
        ..Report::new(terms, fitted, width, minimum.iterations)
    }
    .with("null_log_likelihood", null)
    .with("likelihood_ratio", statistic)
    .with("likelihood_ratio_p_value", if is_plain { chi_squared_tail(statistic, width) } else { f64::NAN });
    let offset = |spell: usize| {
        let centred = scalings.iter().map(|s| slopes[s.feature] * (s.centres[spell] - means[s.feature]));
        risks.shifts[spell] + centred.sum::<f64>()
    };
    let baselines =
        if options.omits_baseline { Vec::new() } else { baselines(&partial, &risks, offset, options) };
    Ok(Fitted { model: CoxModel { features: encoder, means, slopes, tests, baselines }, report })
}

/// Each column's weighted mean, and its unweighted standard deviation, which is what R's ridge uses.
fn describe(design: &Design, data: &LifeData, rows: &[usize]) -> (Vec<f64>, Vec<f64>) {
    let (count, total) = (rows.len() as f64, rows.iter().map(|&row| data.weight_of(row)).sum::<f64>());
    let describe = |column: &std::borrow::Cow<[f64]>| {
        let (origin, (low, high)) = (column[rows[0]], simd::range(column));
        let span = (high - low).max(f64::MIN_POSITIVE);
        let (mut weighted, mut sum, mut squares, per_span) = (0.0, 0.0, 0.0, span.recip());
        for &row in rows {
            let x = (column[row] - origin) * per_span;
            (weighted, sum, squares) = (weighted + data.weight_of(row) * x, sum + x, squares + x * x);
        }
        (origin + span * (weighted / total), span * ((squares - sum * sum / count) / (count - 1.0)).sqrt())
    };
    design.columns.par_iter().map(describe).unzip()
}

/// A shift within a spell changes nothing, so each is centred on its own failures.
fn scale(risk_sets: &RiskSets, column: &[f64], feature: usize) -> (Vec<f64>, Scaling) {
    let mut values = risk_sets.gather(|row| column[row]);
    let centre = |spell: &Spell| {
        let (values, members) =
            (&mut values[spell.members.clone()], &risk_sets.members[spell.members.clone()]);
        let (origin, mut sum, mut count) = (values[0], 0.0, 0.0);
        for (value, member) in values.iter().zip(members) {
            sum += f64::from(member.failed) * (value - origin);
            count += f64::from(member.failed);
        }
        let centre = origin + sum / count;
        values.iter_mut().for_each(|value| *value -= centre);
        centre
    };
    let centres: Vec<f64> = risk_sets.spells.iter().map(centre).collect();
    let ((low, high), (least, most)) = (simd::range(&values), simd::range(&centres));
    // Differences of round-off size are not variation.
    let varies = high - low > crate::data::TIE_TOLERANCE * least.abs().max(most.abs());
    let span = if varies { high - low } else { 1.0 };
    values.iter_mut().for_each(|value| *value = if varies { *value / span } else { 0.0 });
    (values, Scaling { feature, centres, span })
}

/// The log-likelihood at slopes of 0, and the point at which the search starts.
fn first_point(partial: &Partial, data: &LifeData, options: &Options, job: &Job) -> Result<(f64, Point)> {
    let zeros = vec![0.0; partial.columns.len()];
    let (null, sampled) = rayon::join(
        || partial.risks(&zeros).log_likelihood,
        || start::from_sample(partial, data, options.ties, job),
    );
    let better =
        sampled?.map(|slopes| partial.point(&slopes)).filter(|point| point.risks.log_likelihood > null);
    Ok((null, better.unwrap_or_else(|| partial.point(&zeros))))
}

/// Drops the columns on which the risk sets hold no information.
fn drop_uninformative(
    partial: &mut Partial,
    scalings: &mut Vec<Scaling>,
    Moments { information, squares, .. }: &Moments,
    names: &[String],
    options: &Options,
    job: &Job,
) {
    // Under a ridge, collinear columns stay.
    let tested =
        if options.l2 > 0.0 { DMatrix::from_diagonal(&information.diagonal()) } else { information.clone() };
    let is_kept = independent_columns(tested, squares);
    for at in (0..is_kept.len()).rev().filter(|&at| !is_kept[at]) {
        partial.columns.remove(at);
        partial.ridge = partial.ridge.clone().remove_row(at);
        job.warn(format!(
            "feature '{}' is constant, or collinear with earlier features, among the lives that are at risk \
             together (as within each stratum), so it has no estimate",
            names[scalings.remove(at).feature]
        ));
    }
}

/// The inverse of the penalised information, if the search ended at a finite maximum.
fn checked_inverse(
    partial: &Partial,
    minimum: &Minimum,
    risks: &Risks,
    moments: &Moments,
    names: &[&str],
) -> Result<DMatrix<f64>> {
    let derivatives = partial.penalised(&minimum.at, risks.log_likelihood, moments);
    let is_settled = derivatives.step().is_some_and(|(step, _)| step.iter().all(|step| step.abs() < 0.01));
    // On the way to infinity the information fades until rounding hides it, and with it the next step.
    let is_clear =
        |inverse: &DMatrix<f64>| inverse.diagonal().iter().zip(&moments.squares).all(|(v, s)| v * s < 1e12);
    if let Some(inverse) =
        covariance(&derivatives.hessian).filter(|i| minimum.converged && is_settled && is_clear(i))
    {
        return Ok(inverse);
    }
    let furthest = names.iter().zip(&minimum.at).max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()));
    Err(Error::no_fit(match furthest {
        Some((name, slope)) if slope.abs() > 5.0 => format!(
            "feature '{name}' has no finite coefficient: alone or with others it separates the failures from the \
             lives that outlast them, or it has extreme outliers; leave it out, merge rare levels, or add a ridge \
             with l2 => 1"
        ),
        _ if risks.log_likelihood.is_nan() => "the weights differ too widely to compute with".to_owned(),
        _ => "the features are too nearly collinear; leave some out, or add a ridge with l2 => 1".to_owned(),
    }))
}

fn score_spread(
    partial: &Partial,
    risks: &Risks,
    means: &[Vec<f64>],
    clusters: &[u32],
    job: &Job,
) -> DMatrix<f64> {
    let clusters: Vec<u32> =
        partial.risk_sets.members.iter().map(|member| clusters[member.row as usize]).collect();
    let mut is_used = vec![false; clusters.iter().max().map_or(0, |&last| last as usize + 1)];
    clusters.iter().for_each(|&cluster| is_used[cluster as usize] = true);
    let used = is_used.iter().filter(|&&is_used| is_used).count();
    if used == 1 {
        job.warn("there is only one cluster, so there are no robust standard errors");
        return DMatrix::from_element(means.len(), means.len(), f64::NAN);
    }
    if used < FEW_CLUSTERS {
        job.warn(format!("with only {used} clusters the robust standard errors are likely too small"));
    }
    partial.score_spread(risks, means, &clusters, is_used.len())
}

/// `offset` gives the log risk that each spell's scores are relative to.
fn baselines(
    partial: &Partial,
    risks: &Risks,
    offset: impl Fn(usize) -> f64,
    options: &Options,
) -> Vec<Baseline> {
    let RiskSets { sets, times, spells, .. } = partial.risk_sets;
    let named = |name: &String| Baseline { stratum: Some(name.clone()), ..Baseline::default() };
    let mut baselines: Vec<Baseline> = options
        .strata
        .as_ref()
        .map_or(vec![Baseline::default()], |strata| strata.names.iter().map(named).collect());
    let mut terms = partial.terms.iter().zip(&risks.totals);
    for (at, spell) in spells.iter().enumerate() {
        let baseline = &mut baselines[sets[spell.sets.start].stratum as usize];
        if baseline.times.is_empty() {
            baseline.offset = offset(at);
        }
        let (factor, mut hazard) =
            ((baseline.offset - offset(at)).exp(), *baseline.hazards.last().unwrap_or(&0.0));
        for set in spell.sets.clone() {
            let own = terms.by_ref().take(sets[set].failures.len());
            hazard += factor * own.map(|(term, total)| term.weight / total).sum::<f64>();
            baseline.times.push(times[set]);
            baseline.hazards.push(hazard.min(f64::MAX));
        }
    }
    baselines.sort_unstable_by(|a, b| a.stratum.cmp(&b.stratum));
    baselines
}

//! Grambsch and Therneau's test of proportional hazards: the score test for a slope that drifts with time.

use nalgebra::DMatrix;

use super::Test;
use super::partial::{Partial, Risks};
use crate::life::risk_sets::{RiskSet, RiskSets, count_until};
use crate::numeric::{chi_squared_tail, covariance};

/// Each set's time, as the share that has failed before it by the unweighted Kaplan-Meier curve of all
/// strata, less the failures' mean. `pooled` are the sets without strata, if there are strata.
pub fn clock(risk_sets: &RiskSets, pooled: Option<&RiskSets>) -> Vec<f64> {
    let all = pooled.unwrap_or(risk_sets);
    let mut survival = 1.0;
    let share = |(set, at_risk): (&RiskSet, f64)| {
        let before = 1.0 - survival;
        survival *= 1.0 - set.failures.len() as f64 / at_risk;
        before
    };
    let mut clock: Vec<f64> = all.sets.iter().zip(all.totals(|_| 1.0)).map(share).collect();
    if pooled.is_some() {
        clock = risk_sets.times.iter().map(|&time| clock[count_until(&all.times, time).max(1) - 1]).collect();
    }
    let counts = risk_sets.sets.iter().map(|set| set.failures.len() as f64);
    let mean =
        counts.clone().zip(&clock).map(|(count, time)| count * time).sum::<f64>() / counts.sum::<f64>();
    clock.into_iter().map(|time| time - mean).collect()
}

/// Chi-squared statistics; NaN where the data cannot tell a drift from a slope.
pub struct Statistics {
    each: Vec<f64>,
    all: f64,
}

/// `inverse` is that of the information, and `unit` the weight that the likelihood counts as 1.
pub fn test(
    partial: &Partial,
    risks: &Risks,
    means: &[Vec<f64>],
    inverse: &DMatrix<f64>,
    clock: &[f64],
    unit: f64,
) -> Statistics {
    let (drift, squared) = rayon::join(
        || partial.moments(risks, means, |set| clock[set]),
        || partial.moments(risks, means, |set| clock[set] * clock[set]),
    );
    // What is known of the drifts once the slopes have been estimated.
    let left = squared.information + DMatrix::from_diagonal(&partial.ridge)
        - &drift.information * inverse * &drift.information;
    let one = |at: usize| match left[(at, at)] {
        left if left > 1e-10 * squared.squares[at].max(1e-10) => unit * drift.score[at].powi(2) / left,
        _ => f64::NAN,
    };
    let each: Vec<f64> = (0..left.nrows()).map(one).collect();
    let is_testable = !each.is_empty() && each.iter().all(|statistic| !statistic.is_nan());
    let all = covariance(&left)
        .filter(|_| is_testable)
        .map(|inverse| unit * drift.score.dot(&(inverse * &drift.score)));
    Statistics { each, all: all.unwrap_or(f64::NAN) }
}

impl Statistics {
    /// One test for each name, of which those at `estimated` have a statistic; then `GLOBAL`.
    pub fn named(self, names: &[String], estimated: impl Iterator<Item = usize>) -> Vec<Test> {
        let test = |term: &str, statistic: f64, degrees: usize| Test {
            term: term.to_owned(),
            statistic,
            p_value: if statistic.is_nan() { statistic } else { chi_squared_tail(statistic, degrees) },
        };
        let mut tests: Vec<Test> = names.iter().map(|name| test(name, f64::NAN, 1)).collect();
        estimated.zip(&self.each).for_each(|(at, &statistic)| tests[at] = test(&names[at], statistic, 1));
        tests.push(test("GLOBAL", self.all, self.each.len()));
        tests
    }
}

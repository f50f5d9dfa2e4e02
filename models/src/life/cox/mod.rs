//! Cox regression: the hazard is a stratum's own baseline times exp(slopes . x).

mod fit;
mod partial;
mod proportionality;
mod start;

use serde::{Deserialize, Serialize};

pub use fit::fit;

use super::risk_sets::count_until;
use crate::features::{Encoder, Features};
use crate::model::{Model, real};
use crate::numeric::simd;
use crate::{Error, Result};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Ties {
    #[default]
    Efron,
    Breslow,
}

/// Each row's place among distinct names.
#[derive(Debug, Clone)]
pub struct Strata {
    pub names: Vec<String>,
    pub codes: Vec<u32>,
}

#[derive(Debug, Clone, Default)]
pub struct Options {
    pub ties: Ties,
    /// The penalty is l2 Σ slope² / 2.
    pub l2: f64,
    /// Whether the penalty is on the slopes of features that are divided by their standard deviation.
    pub standardises: bool,
    pub strata: Option<Strata>,
    /// Each row's cluster, numbered from 0. They give robust standard errors.
    pub clusters: Option<Vec<u32>>,
    pub omits_baseline: bool,
}

/// The cumulative hazard of a unit whose log risk is `offset`, from each failure time on.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Baseline {
    /// `None` in a model without strata.
    pub stratum: Option<String>,
    pub offset: f64,
    pub times: Vec<f64>,
    pub hazards: Vec<f64>,
}

/// The test that a slope stays the same over time.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Test {
    pub term: String,
    #[serde(with = "real")]
    pub statistic: f64,
    #[serde(with = "real")]
    pub p_value: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CoxModel {
    pub features: Encoder,
    pub means: Vec<f64>,
    /// 0 for a feature without an estimate.
    pub slopes: Vec<f64>,
    /// One for each column, then one for all.
    pub tests: Vec<Test>,
    /// In order of stratum. Empty if they were not asked for.
    pub baselines: Vec<Baseline>,
}

impl Model for CoxModel {
    const KIND: &'static str = "cox";

    fn is_sound(&self) -> bool {
        let width = self.features.width();
        self.means.len() == width
            && self.slopes.len() == width
            && self.baselines.is_sorted_by(|a, b| a.stratum < b.stratum)
            && self.baselines.iter().all(|b| b.times.len() == b.hazards.len() && b.times.is_sorted())
    }
}

impl CoxModel {
    fn log_risks(&self, features: Features) -> Result<Vec<f64>> {
        Ok(self.features.encode(features)?.linear(-simd::dot(&self.slopes, &self.means), &self.slopes))
    }

    /// Each row's hazard relative to a unit with the training means.
    pub fn risks(&self, features: Features) -> Result<Vec<f64>> {
        Ok(self.log_risks(features)?.into_iter().map(f64::exp).collect())
    }

    /// The chance of outliving each row's time. `strata` are names, and each row's place among them.
    pub fn survival(
        &self,
        times: &[f64],
        features: Features,
        strata: Option<(Vec<String>, Vec<Option<u32>>)>,
    ) -> Result<Vec<f64>> {
        let Some(first) = self.baselines.first() else {
            return Err(Error::input(
                "the model was fitted with baseline => false, so it gives only relative risks",
            ));
        };
        let baselines = match (&strata, &first.stratum) {
            (None, None) => Vec::new(),
            (Some((names, _)), Some(_)) => {
                names.iter().map(|name| self.baseline(name)).collect::<Result<_>>()?
            }
            (None, Some(_)) => {
                return Err(Error::input("the model has strata, so give each row's with strata => ..."));
            }
            (Some(_), None) => {
                return Err(Error::input("the model was fitted without strata, so leave that option out"));
            }
        };
        let survival = |(row, (&time, log_risk)): (usize, (&f64, f64))| {
            let baseline =
                strata.as_ref().map_or(Some(first), |(_, codes)| Some(baselines[codes[row]? as usize]));
            let Some(baseline) = baseline.filter(|_| !time.is_nan() && !log_risk.is_nan()) else {
                return f64::NAN;
            };
            match count_until(&baseline.times, time) {
                0 => 1.0,
                passed => (-(baseline.hazards[passed - 1].ln() + log_risk - baseline.offset).exp()).exp(),
            }
        };
        Ok(times.iter().zip(self.log_risks(features)?).enumerate().map(survival).collect())
    }

    fn baseline(&self, name: &str) -> Result<&Baseline> {
        let found = self.baselines.binary_search_by(|baseline| baseline.stratum.as_deref().cmp(&Some(name)));
        found.map(|at| &self.baselines[at]).map_err(|_| {
            let known: Vec<&str> =
                self.baselines.iter().take(20).filter_map(|b| b.stratum.as_deref()).collect();
            let more = if self.baselines.len() > known.len() { ", ..." } else { "" };
            Error::input(format!(
                "the fit never saw stratum '{name}'; its strata are {}{more}",
                known.join(", ")
            ))
        })
    }
}

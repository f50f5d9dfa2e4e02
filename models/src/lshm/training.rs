//! The way from the user's features to scaled training columns, and from estimates back.

use nalgebra::{DMatrix, DVector};

use super::{Inputs, Predictor, Terms};
use crate::data::{History, Lives};
use crate::features::{Design, Encoder, Features};
use crate::model::Term;
use crate::{Error, Job, Result};

/// Lives as the likelihood takes them.
pub struct Steps<'a> {
    pub lives: Lives,
    /// One for each life.
    pub failed: Vec<bool>,
    pub design: Design<'a>,
}

impl Steps<'_> {
    pub fn width(&self) -> usize {
        self.design.width()
    }

    pub fn failures(&self) -> usize {
        self.failed.iter().filter(|&&failed| failed).count()
    }

    /// A copy of the chosen lives.
    pub fn subset(&self, is_chosen: impl Fn(usize) -> bool) -> Steps<'static> {
        let chosen: Vec<usize> = (0..self.lives.len()).filter(|&life| is_chosen(life)).collect();
        let lives = Lives::from_lengths(chosen.iter().map(|&life| self.lives.range(life).len()));
        let copy = |column: &[f64]| {
            chosen.iter().map(|&life| &column[self.lives.range(life)]).collect::<Vec<_>>().concat().into()
        };
        let design =
            Design { rows: lives.rows(), columns: self.design.slices().into_iter().map(copy).collect() };
        Steps { failed: chosen.iter().map(|&life| self.failed[life]).collect(), lives, design }
    }

    pub fn check_support(&self) -> Result<()> {
        match self.failures() {
            0 => Err(Error::no_fit("there is no failure, so the hazard cannot be estimated")),
            failures if failures == self.lives.rows() => {
                Err(Error::no_fit("every row is a failure, so the hazard has no finite estimate"))
            }
            _ => Ok(()),
        }
    }
}

/// The search always runs on columns scaled to 0..1. `scale => 'none'` changes only the ridge.
pub(super) struct Training<'a> {
    pub steps: Steps<'a>,
    pub inputs: Inputs,
    names: Vec<String>,
    /// For each column that can be estimated: its place among `names`, its least value and its range.
    kept: Vec<(usize, f64, f64)>,
}

impl<'a> Training<'a> {
    pub fn new(
        history: &History,
        features: Features<'a>,
        reserved: &[&str],
        has_ridge: bool,
        job: &Job,
    ) -> Result<Self> {
        let (encoder, mut design) = Encoder::fit(features, reserved)?;
        let means = design.means();
        design.carry_forward(history.lives, &means);
        let failed = (0..history.lives.len()).map(|life| history.has_failed(life)).collect();
        let mut steps = Steps { lives: history.lives.clone(), failed, design };
        steps.check_support()?;
        let names = encoder.column_names();
        let kept = steps.design.estimable(&names, has_ridge, job)?;
        steps.design.keep(&kept);
        let (offsets, spans): (Vec<f64>, Vec<f64>) =
            steps.design.ranges().iter().map(|(low, high)| (low, high - low)).unzip();
        steps.design.rescale(&offsets, &spans);
        let kept =
            kept.into_iter().zip(offsets).zip(spans).map(|((at, offset), span)| (at, offset, span)).collect();
        Ok(Self { steps, inputs: Inputs { features: encoder, means }, names, kept })
    }

    /// The penalty on each scaled slope.
    pub fn ridge(&self, l2: f64, min_max: bool) -> Vec<f64> {
        self.kept
            .iter()
            .map(|&(_, _, span)| if min_max || l2 == 0.0 { l2 } else { (l2 / span / span).min(1e300) })
            .collect()
    }

    /// The names of the searched parameters, given the prefixes of the latent and the transient term.
    pub fn term_names(&self, terms: Terms, prefixes: &[&str; 2]) -> Vec<String> {
        let names =
            || std::iter::once("intercept").chain(self.kept.iter().map(|&(at, ..)| self.names[at].as_str()));
        let present = prefixes.iter().zip(terms.present()).filter(|(_, present)| *present);
        present.flat_map(|(prefix, _)| names().map(move |name| format!("{prefix}{name}"))).collect()
    }

    pub fn absent_term(&self) -> (Predictor, Vec<f64>) {
        let width = self.names.len();
        (Predictor { intercept: f64::NEG_INFINITY, slopes: vec![0.0; width] }, vec![f64::NAN; width + 1])
    }

    /// The term whose parameters begin at `first`, with the standard errors of its intercept and slopes.
    pub fn in_user_units(
        &self,
        at: &[f64],
        covariance: Option<&DMatrix<f64>>,
        first: usize,
    ) -> (Predictor, Vec<f64>) {
        let (mut predictor, mut errors) = self.absent_term();
        let mut to_intercept = DVector::zeros(at.len());
        to_intercept[first] = 1.0;
        for (from, &(to, offset, span)) in (first + 1..).zip(&self.kept) {
            predictor.slopes[to] = at[from] / span;
            errors[to + 1] = covariance.map_or(f64::NAN, |covariance| covariance[(from, from)].sqrt() / span);
            to_intercept[from] = -offset / span;
        }
        predictor.intercept = to_intercept.dot(&DVector::from_column_slice(at));
        errors[0] =
            covariance.map_or(f64::NAN, |covariance| to_intercept.dot(&(covariance * &to_intercept)).sqrt());
        (predictor, errors)
    }

    pub fn terms(&self, prefix: &str, predictor: &Predictor, errors: &[f64]) -> Vec<Term> {
        let slope = |(at, name): (usize, &String)| {
            let is_kept = self.kept.iter().any(|&(kept, ..)| kept == at);
            Term::coefficient(
                format!("{prefix}{name}"),
                if is_kept { predictor.slopes[at] } else { f64::NAN },
                errors[at + 1],
            )
        };
        let intercept = Term::coefficient(format!("{prefix}intercept"), predictor.intercept, errors[0]);
        std::iter::once(intercept).chain(self.names.iter().enumerate().map(slope)).collect()
    }
}
